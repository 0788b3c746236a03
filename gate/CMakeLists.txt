covey_folder(gate
  PUBLIC covey_coordinator_proto covey_grits_proto covey_rpc
  PRIVATE OpenSSL::SSL PkgConfig::httplib PkgConfig::toml)
