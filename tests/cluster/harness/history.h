// A light workload for nodes that fail, in which every result is checked
// against what had been written, returned and confirmed before it.
#pragma once

#include <array>
#include <atomic>
#include <future>
#include <map>
#include <mutex>
#include <semaphore>

#include "tests/cluster/harness/files.h"
#include "tests/cluster/harness/network.h"

namespace covey::testing {

// Each node's program writes rising versions to three files of its own (it
// overwrites one, appends to one and replaces one by a rename), reads the
// others' files, and counts under a lock that all share. The rules:
//
// - A read gives a whole version that was written, and none older than the last
//   that fsync had confirmed when it began.
// - Nor one older than the last whose write had returned, unless the writer has
//   been a victim since.
// - No two confirmed increments give the same count.
// - Only a victim sees an error, or stale data from its kernel's cache.
//
// Call it from one thread. A call throws once a rule has been broken.
class History {
 public:
  enum Kind : uint8_t { kOverwritten, kAppended, kReplaced, kKinds };

  struct Versions {
    int64_t begun = 0;
    int64_t returned = 0;
    int64_t returned_in_era = 0;
    int64_t confirmed = 0;
  };

  // Each node's mount is `scratch` / its name. They must all be mounted.
  History(const Path& scratch, const Names& nodes);
  // If programs still run, the test has failed, and this aborts all its mounts.
  ~History();

  void Start(const Names& nodes);
  void Stop(const Names& nodes);

  // From now on these may be excluded.
  void Endanger(const Names& nodes);
  // Cuts the programs' rest short, so that what comes next finds them busy.
  void Stir();
  // Waits until each has done a whole round, begun after now, with no error.
  void AwaitProgress(const Names& nodes);
  // Does that for all, after which none is a victim.
  void AwaitRecovery();
  // Reads every file through that node. Requires: its program has stopped.
  void ReadAll(const std::string& node);

  // How each node's files stand.
  using Moment = std::map<std::string, std::array<Versions, kKinds>>;
  Moment Now();
  // Checks a snapshot that was asked for and confirmed at those moments.
  void ReadSnapshot(const Path& mount, const Moment& asked,
                    const Moment& confirmed);

  int64_t checked_reads() const { return checked_reads_; }
  int64_t confirmed_writes() const { return confirmed_writes_; }

 private:
  struct Node {
    std::string name;
    Path mount;
    uint64_t number = 0;
    // Odd while it is a victim.
    std::atomic<int64_t> era = 0;
    std::atomic<int64_t> rounds_begun = 0;
    std::atomic<int64_t> last_clean_round = 0;
    std::atomic<int64_t> wanted_round = 0;
    std::counting_semaphore<> stirred{0};
    std::array<Versions, kKinds> files;  // Guarded by mutex_.
    std::atomic<bool> stopping = false;
    std::future<void> program;
  };

  static int64_t Oldest(const Node& owner, const Versions& versions) {
    return SafeSince(owner, versions.returned_in_era) ? versions.returned
                                                      : versions.confirmed;
  }
  static Path PathOf(const Node& through, const Node& owner, Kind kind);
  static bool SafeSince(const Node& node, int64_t era) {
    return era % 2 == 0 && node.era == era;
  }

  void Run(Node& node);
  void WriteAllAnew(Node& node);
  void DoRound(Node& node, int64_t round);
  void Write(Node& node, Kind kind, bool sync);
  void Read(const Node& reader, const Node& owner, Kind kind, bool direct);
  void Count(const Node& node);
  void Report(const Node& node, const std::string& violation);
  void ThrowIfViolated();

  std::map<std::string, Node> nodes_;
  std::atomic<int64_t> checked_reads_ = 0;
  std::atomic<int64_t> confirmed_writes_ = 0;
  std::mutex mutex_;
  std::set<int64_t> counts_ = {0};  // The confirmed ones. Guarded by mutex_.
  std::string violation_;           // The first. Guarded by mutex_.
};

}  // namespace covey::testing
