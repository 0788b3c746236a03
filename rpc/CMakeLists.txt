covey_folder(rpc
  PUBLIC covey_base
  PRIVATE absl::synchronization covey_rpc_proto OpenSSL::Crypto PkgConfig::grpc
  TEST_LINKS OpenSSL::Crypto)

add_library(covey_grpc_order OBJECT sanitizer/grpc_order.cc)
covey_configure(covey_grpc_order ${COVEY_PCH})
