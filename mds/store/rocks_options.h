#pragma once

#include <rocksdb/options.h>

#include <cstdint>

namespace covey::mds::store {

// How many table files may be open, once the database is.
constexpr int kMaxOpenFiles = 1000;

// How RocksDB is set up to open on `env`, in about `cache_bytes` of memory.
rocksdb::Options RocksOptions(rocksdb::Env& env, uint64_t cache_bytes);

}  // namespace covey::mds::store
