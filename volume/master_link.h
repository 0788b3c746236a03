#pragma once

#include "base/transport.h"
#include "volume/backlog.h"

namespace covey::volume {

// One node's dealings with one master of one mirror.
class MasterLink {
 public:
  // `channel` is null if there is no backlog.
  MasterLink(Executor& executor, Backlog backlog,
             std::unique_ptr<Channel> channel);

  const Backlog& backlog() const { return backlog_; }

  // What is granted must be Released, under the reply's id.
  Future<proto::MasterReply> Ask(Range bytes);
  // `equal` if that range is now the same on every leg, or has been checked.
  void Release(uint64_t id, bool equal, uint64_t differing_bytes = 0);
  // From now on every question is answered with BUSY.
  void Close();

 private:
  void OnReply(const std::string& bytes);

  Backlog backlog_;
  std::unique_ptr<Channel> channel_;
  uint64_t last_id_ = 0;
  std::map<uint64_t, Promise<proto::MasterReply>> asked_;
};

}  // namespace covey::volume
