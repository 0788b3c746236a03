covey_folder(store
  PUBLIC covey_base
  PRIVATE covey_store_proto ${ROCKSDB_LIBRARY} ZLIB::ZLIB
  TEST_LINKS covey_store_proto)
