covey_folder(offline
  PUBLIC covey_disk covey_metadata_proto covey_store covey_volume
  PRIVATE PkgConfig::fdisk)
