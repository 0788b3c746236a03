covey_folder(store PUBLIC covey_base)
