#pragma once

#include <list>

#include "volume/shared_volume.h"

namespace covey::volume {

constexpr uint64_t kDefaultReviveBytesPerSecond = 256 * kMiB;
uint64_t ReviveRateOf(const Registry& registry);

// The master of one volume's mirrors, from one recovery to the next. It works
// off the backlog, and keeps the nodes' I/O out of the way of that.
class Master {
 public:
  // Has the registry record it. An error means that it should be tried again.
  using Recorder = std::function<Task<Status>(proto::Swept)>;

  // What a new master has to do. `records` are those of all slots, of which it
  // heeds the ones whose nodes have no manifest.
  static proto::Backlog Plan(
      const Registry& registry, uint32_t volume_id,
      const std::vector<disk::SlotRecord>& records,
      const std::vector<proto::MirrorManifest>& manifests);

  // It begins once `volume` is resumed.
  Master(Runtime runtime, SharedVolume& volume, proto::Backlog plan,
         uint64_t bytes_per_second, Recorder record);

  void Accept(std::unique_ptr<Channel> channel);

  const proto::Backlog& plan() const { return plan_; }
  const Backlog& backlog() const { return backlog_; }
  // Why it makes no progress.
  const Status& trouble() const { return trouble_; }

 private:
  struct Client {
    std::unique_ptr<Channel> channel;
    std::map<uint64_t, Range> grants;  // Its part of the overlap queue.
  };

  void OnRequest(Client& client, const std::string& bytes);
  bool IsGranted(Range bytes) const;
  void Reply(Client& client, proto::MasterReply reply) const;
  void NoteEqual(Range bytes, uint64_t differing_bytes);

  Task<> Run();
  Task<> GoOver(Range bytes);
  Task<> Report(bool finished);
  void Advance(const proto::SweepProgress& progress, bool tell_all);
  Task<> Complain(Status trouble);

  const Runtime runtime_;
  SharedVolume& volume_;
  const proto::Backlog plan_;
  const uint64_t bytes_per_second_;
  const Recorder record_;
  Backlog backlog_;
  uint64_t differing_bytes_;
  RangeSet equal_;  // In the backlog, but seen to by some node's I/O.
  Range copying_;
  std::list<Client> clients_;
  Signal released_;
  Instant told_;
  Status trouble_;
  Scope scope_;
};

}  // namespace covey::volume
