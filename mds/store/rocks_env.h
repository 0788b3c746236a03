// Shows a FileLayer to RocksDB.
#pragma once

#include <memory>

#include "mds/store/file_layer.h"

namespace rocksdb {
class Env;
}  // namespace rocksdb

namespace covey::mds::store {

// The name under which RocksDB sees the layer's one directory.
constexpr char kDirectory[] = "/store";

// `files` must outlive the result. If `read_only`, every change is refused.
std::unique_ptr<rocksdb::Env> NewRocksEnv(FileLayer& files, bool read_only);

}  // namespace covey::mds::store
