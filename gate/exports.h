#pragma once

#include <functional>
#include <set>

#include "base/shared_mutex.h"
#include "base/task.h"
#include "gate/config.h"

namespace covey::gate {

// Who may use the exports of an NFS server now: never more than is configured.
// It remembers that across restarts, and writes nfs-ganesha's exports file.
class Exports {
 public:
  using Table = std::map<std::string, Rights>;  // By directory.

  Exports(Executor& executor, NatalieConfig config, const std::string& folder);

  // Call it first. It leaves the server to the next Change.
  Status Load();

  const NatalieConfig& config() const { return config_; }
  const Table& current() const { return current_; }

  // That host's right is a cluster's to change. Any other change of it would be
  // undone by the next order, or undo a fence.
  void Guard(const std::string& directory, const std::string& host) {
    guarded_.emplace(directory, host);
  }
  // Replaces all rights to the directories in `table`, as Change does.
  Task<Status> Replace(Table table);

  // If `edit` fails or grants too much, nothing changes. Otherwise this returns
  // once the server has been restarted with the result, if it needs to be.
  Task<Status> Change(std::function<Status(Table&)> edit);

 private:
  Status CheckAllowed(const Table& table) const;
  std::string Render() const;

  Executor& executor_;
  const NatalieConfig config_;
  const std::string state_path_;
  Table current_;
  std::set<std::pair<std::string, std::string>> guarded_;
  std::optional<std::string> served_;  // The file that the server has read.
  SharedMutex changing_;
};

}  // namespace covey::gate
