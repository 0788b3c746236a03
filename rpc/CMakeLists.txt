covey_folder(rpc
  PUBLIC covey_base
  PRIVATE absl::synchronization covey_rpc_proto OpenSSL::Crypto PkgConfig::grpc
  TEST_LINKS OpenSSL::Crypto)
