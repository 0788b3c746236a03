covey_folder(fence PUBLIC covey_cms covey_disk)
