covey_folder(hsm
  PUBLIC covey_archive_proto covey_file_events_proto covey_mdc covey_rpc
  PRIVATE PkgConfig::xxhash)
