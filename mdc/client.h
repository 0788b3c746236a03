#pragma once

#include <memory>

#include "mdc/attributes.h"
#include "mdc/direct_writer.h"
#include "mdc/file_reader.h"
#include "mdc/file_writer.h"
#include "mdc/locks.h"
#include "mdc/names.h"

namespace covey::mdc {

struct ClientOptions {
  proto::Hello hello;
  uint64_t cache_bytes = 256 * kMiB;
};

// One mount's view of a filesystem. It wires the parts together, and has the
// calls that concern several of them.
//
// After a failure of its server or its disk every call gives EIO.
class Client final : private ServerLink::Listener {
 public:
  Client(Runtime runtime, volume::Volume& volume,
         std::unique_ptr<Channel> channel, UpperCache& upper,
         const ClientOptions& options);

  InodeCache& cache() { return cache_; }
  Names& names() { return names_; }
  Attributes& attributes() { return attributes_; }
  FileReader& reader() { return reader_; }
  FileWriter& writer() { return writer_; }
  DirectWriter& direct_writer() { return direct_writer_; }
  Locks& locks() { return locks_; }

  // Holds TokensFor(access), which every call on a file's data requires.
  // Unless that is shared, the inode's size is right for as long as it is held.
  Task<StatusOr<Held>> Use(InodeId id, Access access,
                           Cancellation* cancellation = nullptr);

  // As fsync or fdatasync. Requires: some Access, if it is a regular file.
  Task<Status> Sync(InodeId id, bool data_only);
  // Data that a program was told had been written cannot be. Every descriptor
  // that is open here fails from now on, and so does the next fsync anywhere.
  void ReportLoss(CachedInode& inode, const Status& why);
  // Makes everything durable that has been done through this client.
  Task<Status> SyncAll();
  Task<StatusOr<proto::Usage>> GetUsage();
  Task<StatusOr<proto::Description>> Describe(InodeId id);

  // Syncs, and gives everything back. Requires: no call is under way.
  Task<Status> Leave();
  // Gives up what is not durable, as if the server had failed.
  void Fail(const Status& why) { link_.Fail(why); }
  // Returns once it has failed or left, and has no I/O under way.
  Task<> WaitUntilStopped();

  proto::Time Now() const { return metadata_.Now(); }
  const Status& status() const { return link_.status(); }
  const std::set<InodeId>& lost_files() const { return writeback_.lost(); }
  uint64_t messages_sent() const { return link_.messages_sent(); }

 private:
  void OnMessage(const proto::ServerMessage& message) override;
  void OnFailure() override;
  Task<> Answer(proto::Question question);
  Task<Status> SayGoodbye();

  UpperCache& upper_;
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
  Locks locks_;
  bool stopped_ = false;
  Signal stopping_;
  Scope scope_;
};

}  // namespace covey::mdc
