#pragma once

#include <memory>

#include "mdc/attributes.h"
#include "mdc/direct_writer.h"
#include "mdc/file_reader.h"
#include "mdc/file_writer.h"
#include "mdc/locks.h"
#include "mdc/managed_files.h"
#include "mdc/names.h"

namespace covey::mdc {

struct ClientOptions {
  proto::Hello hello;
  uint64_t cache_bytes = 256 * kMiB;
};

// One mount's view of a filesystem. It wires the parts together, and has the
// calls that concern several of them.
//
// While it has no server, or its node no lease, calls wait. After a failure of
// the filesystem or the disk every call gives EIO.
class Client final : private ServerLink::Listener {
 public:
  Client(Runtime runtime, volume::Volume& volume, cms::Lease& lease,
         UpperCache& upper, const ClientOptions& options);

  // By which it is given its servers. Restart makes another.
  const std::shared_ptr<corpse::ClientHandle>& handle() const {
    return link_.handle();
  }

  InodeCache& cache() { return cache_; }
  Names& names() { return names_; }
  Attributes& attributes() { return attributes_; }
  FileReader& reader() { return reader_; }
  FileWriter& writer() { return writer_; }
  DirectWriter& direct_writer() { return direct_writer_; }
  ManagedFiles& managed() { return managed_; }
  Locks& locks() { return locks_; }

  // Holds TokensFor(access), which every call on a file's data requires.
  // Unless that is shared, the inode's size is right for as long as it is held.
  Task<StatusOr<Held>> Use(InodeId id, Access access);

  // As fsync or fdatasync. Requires: some Access, if it is a regular file.
  Task<Status> Sync(InodeId id, bool data_only);
  // Data that a program was told had been written cannot be. Every descriptor
  // that is open here fails from now on, and so does the next fsync anywhere.
  void ReportLoss(CachedInode& inode, const Status& why);
  // A program has been given EIO for what the file lost when the node was
  // fenced.
  void OnLossTold(InodeId id) { writeback_.losses().TakeUntold(id); }
  // Makes everything durable that has been done through this client.
  Task<Status> SyncAll();
  // The same for a snapshot, so a loss is still news to the next SyncAll.
  Task<Status> Settle(bool return_space = false);
  // Has the upper cache pass on what programs have stored through mappings.
  Task<> WriteBackMappings() { return upper_.WriteBack(); }
  // While it is held, calls that would begin a change wait.
  void set_held(bool held) { log_.set_held(held); }
  Task<StatusOr<proto::Usage>> GetUsage();
  Task<StatusOr<proto::Description>> Describe(InodeId id);

  // Syncs, and gives everything back. Requires: no call is under way.
  Task<Status> Leave();
  // Gives up what is not durable, for good.
  void Fail(const Status& why);
  // Returns once it has failed or left, and has no I/O under way.
  Task<> WaitUntilStopped() override;

  // The node has lost its place in the cluster, and with it all that is not
  // durable. Calls fail until Restart. With `unflushed_lost`, the disk has
  // dropped its cache, and with it what was written and not flushed.
  void Revoke(const Status& why, bool unflushed_lost = false);
  bool revoked() const { return revoked_; }
  // Whether it has left or failed, and will not restart.
  bool ended() const { return stopped_ && !revoked_; }
  // Returns once it holds nothing, and may Restart.
  Task<> WaitUntilEmpty();
  // Does nothing unless it is revoked().
  void Restart(const proto::Hello& hello);
  // Ends with the client's status, or with EINTR.
  Task<Status> WaitWhileRevoked(Cancellation* cancellation);
  // How often changes have been lost that way.
  uint64_t revocations() const { return revocations_; }

  proto::Time Now() const { return metadata_.Now(); }
  const Status& status() const { return link_.status(); }
  // The first few that have lost changes, by path if that is known.
  std::vector<std::string> LostFiles() const;
  bool is_agent() const { return is_agent_; }
  uint64_t messages_sent() const { return link_.messages_sent(); }

 private:
  void OnMessage(const proto::ServerMessage& message) override;
  void OnReply(const proto::Call& call, const Status& status) override {
    locks_.OnReply(call, status);
  }
  void OnFailure() override;
  void Describe(proto::ClientManifest& manifest) override;
  Task<> Answer(proto::Question question);
  Task<Status> SayGoodbye();
  std::string NameOf(InodeId id) const;

  Executor& executor_;
  UpperCache& upper_;
  const bool is_agent_;
  ServerLink link_;
  DataDisk disk_;
  OperationLog log_;
  Space space_;
  Metadata metadata_;
  Writeback writeback_;
  InodeCache cache_;
  Names names_;
  Attributes attributes_;
  FileReader reader_;
  FileWriter writer_;
  DirectWriter direct_writer_;
  ManagedFiles managed_;
  Locks locks_;
  bool leaving_ = false;
  bool stopped_ = false;
  bool revoked_ = false;
  uint64_t revocations_ = 0;
  // Those that had something to lose, with how often they had failed before.
  std::vector<std::pair<InodePtr, uint64_t>> at_risk_;
  std::map<InodeId, std::string> paths_;  // Of files that have lost changes.
  Signal changed_;
  Scope scope_;
};

}  // namespace covey::mdc
