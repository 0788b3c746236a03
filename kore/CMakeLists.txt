covey_folder(kore PUBLIC covey_corpse)
