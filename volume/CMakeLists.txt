covey_folder(volume PUBLIC covey_cms covey_disk)
