#pragma once

#include <map>
#include <memory>
#include <string>

#include "mdc/client.h"

namespace covey::testing {

using mdc::InodeId;

// The shipped client with a stand-in for the kernel above it. Like the kernel
// it keeps data tokens between calls, needs the others to give them up, lets
// one writer at a time into a file, and changes no name during a rename.
class TestMount final : private mdc::UpperCache {
 public:
  TestMount(Runtime runtime, volume::Volume& volume, cms::Lease& lease,
            const proto::Hello& hello, uint64_t cache_bytes = 64 * kMiB);

  mdc::Client& client() { return client_; }
  Task<Status> Leave();

  // 0 if the name is absent.
  Task<StatusOr<InodeId>> Lookup(InodeId directory, std::string name);
  Task<StatusOr<std::map<std::string, InodeId>>> List(InodeId directory);
  Task<StatusOr<InodeId>> Create(InodeId directory, std::string name,
                                 uint32_t mode = S_IFREG | 0644);
  Task<Status> Link(InodeId directory, std::string name, InodeId id);
  Task<Status> Remove(InodeId directory, std::string name,
                      bool is_directory = false);
  Task<Status> Rename(InodeId from, std::string from_name, InodeId to,
                      std::string to_name, bool exchange = false);
  Task<StatusOr<struct stat>> Stat(InodeId id);

  Task<StatusOr<std::string>> Read(InodeId id, Range bytes = kEverything,
                                   mdc::Access access = mdc::Access::kRead);
  Task<Status> Write(InodeId id, uint64_t offset_bytes, std::string data,
                     mdc::FileWriter::Where where = {});
  Task<Status> WriteDirect(InodeId id, uint64_t offset_bytes, std::string data);
  Task<Status> Truncate(InodeId id, uint64_t size_bytes);
  Task<Status> Allocate(InodeId id, Range bytes,
                        mdc::FileWriter::Allocation how, bool keep_size);
  Task<Status> Sync(InodeId id);

 private:
  using Lock = SharedMutex::Lock;

  Task<StatusOr<mdc::Held>> Use(InodeId id, mdc::Access access);
  Task<> Purge(InodeId id);

  void OnDataRecall(InodeId id) override;
  Task<> ForgetAttributes(InodeId id) override;
  std::optional<proto::NameLeases> LeasesIn(InodeId) override { return {}; }
  void DescribeLeases(proto::ClientManifest&) override {}
  Task<> RevokeNames(proto::Names) override { co_return; }
  Task<> OnDirectoryMoved(proto::Link) override { co_return; }
  bool Refers(InodeId id) const override { return id % 2 == 0; }
  void CatchUp() override {}
  Task<> WriteBack() override { co_return; }

  const Runtime runtime_;
  mdc::Client client_;
  std::map<InodeId, mdc::Held> kept_;
  std::map<InodeId, SharedMutex> writers_;
  SharedMutex renaming_;
  Scope scope_;
};

}  // namespace covey::testing
