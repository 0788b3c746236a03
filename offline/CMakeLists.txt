covey_folder(offline
  PUBLIC covey_disk covey_mds covey_volume
  PRIVATE PkgConfig::fdisk)
