#pragma once

#include <memory>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "fuse/file_gate.h"
#include "fuse/name_leases.h"
#include "mdc/client.h"
#include "mdc/upper_cache.h"

namespace covey::fuse {

// Everything that one mount's kernel may have cached. Every reply that carries
// attributes or a name is made here, except a probe's.
class KernelCache final : public mdc::UpperCache {
 public:
  // How the kernel treats the size in a reply.
  enum class Size : uint8_t {
    kOffered,  // It is dropped if anything happened since the request.
    kImposed,  // It is taken, whatever has happened.
  };

  KernelCache(Runtime runtime, Connection& connection, Kernel& kernel);
  // Requires: called before the first request.
  void Attach(mdc::Client& client) { client_ = &client; }

  // These are for a reply that is sent before the task next suspends, and
  // require that the client owns the inode's attributes. They return the
  // attributes with their timeout.
  fuse_entry_param Describe(const mdc::CachedInode& inode, Size size,
                            pid_t thread);
  // The kernel will remember the inode until it says Forget. `name` is null if
  // this is no entry of a directory, and `inode` if the name is absent.
  fuse_entry_param Introduce(InodeId directory, const std::string* name,
                             const mdc::CachedInode* inode, Size size,
                             pid_t thread);
  void Forget(InodeId id, uint64_t count);

  // Whether telling the kernel this inode's size would change its mind while a
  // reader relies on it. Then the request must pass the gate first: on taking
  // a new size the kernel zeroes its pages beyond it, however long it must
  // first sleep and however the file grows meanwhile.
  bool MustRefreshSize(const mdc::CachedInode& inode);

  // A gate is dropped when it is idle, so give it a handle or a request.
  std::shared_ptr<FileGate> GateOf(InodeId id);
  std::shared_ptr<FileGate> FindGate(InodeId id) const;
  NameLeases& leases() { return leases_; }
  // The kernel has nothing any more.
  void Clear();

  void OnDataRecall(InodeId id) override;
  Task<> ForgetAttributes(InodeId id) override;
  std::optional<proto::NameLeases> LeasesIn(InodeId id) override;
  void DescribeLeases(proto::ClientManifest& manifest) override {
    leases_.Describe(manifest);
  }
  Task<> RevokeNames(proto::Names names) override;
  Task<> OnDirectoryMoved(proto::Link move) override;
  bool Refers(InodeId id) const override { return inodes_.contains(id); }
  void CatchUp() override { connection_.CatchUp(); }
  Task<> WriteBack() override;
  // Whether a syncfs may be its own, and not a program's.
  bool writing_back() const { return write_backs_ > 0; }

 private:
  // There is one for each inode in the kernel, so it is small.
  struct Known {
    uint64_t lookups = 0;
    uint64_t size_bytes = KernelSize::kUnknown;  // Unless it has a gate.
  };

  void NoteSize(InodeId id, uint64_t size_bytes, Size size, pid_t thread);
  Task<> RemoveIfIdle(InodeId id);

  const Runtime runtime_;
  Connection& connection_;
  Kernel& kernel_;
  mdc::Client* client_ = nullptr;
  int write_backs_ = 0;
  NameLeases leases_;
  absl::flat_hash_map<InodeId, Known> inodes_;
  absl::flat_hash_map<InodeId, std::shared_ptr<FileGate>> gates_;
  Scope scope_;
};

}  // namespace covey::fuse
