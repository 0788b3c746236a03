covey_folder(volume PUBLIC covey_disk)
