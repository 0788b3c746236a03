#pragma once

#include <rocksdb/options.h>

#include <cstdint>

namespace covey::mds::store {

// How RocksDB is set up to run on `env`, in about `cache_bytes` of memory.
rocksdb::Options RocksOptions(rocksdb::Env& env, uint64_t cache_bytes);

}  // namespace covey::mds::store
