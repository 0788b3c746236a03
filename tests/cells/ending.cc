#include "tests/cells/ending.h"

#include "mds/keys.h"
#include "offline/fsck.h"
#include "tests/support/sim_runtime.h"

namespace covey::testing {
namespace {

constexpr Duration kPatience = 90s;

void Check(const StoreHistory& history, uint64_t volume_blocks,
           Referee& referee) {
  SimRuntime sim;
  MemoryStore store(sim.runtime(), history.Contents());
  for (const auto& [key, value] : store.contents()) {
    const auto [table, id, number, name] = mds::ParseKey(key).value();
    // A fenced node's lease may not be over yet. The next server frees these.
    if (id == mds::Ledger::kCustodian) continue;
    if (table == mds::Table::kGranted || table == mds::Table::kClient ||
        table == mds::Table::kResult || table == mds::Table::kOrphan) {
      referee.Foul("left in the store: a key of table " + key.substr(0, 1));
    }
  }
  const offline::FsckReport report =
      offline::CheckFilesystem(store, volume_blocks, /*repair=*/false).value();
  for (const auto& problem : report.problems)
    referee.Foul("fsck: " + problem.sentence);
}

}  // namespace

// The first node goes last, so that every client has a server to leave.
void ShutDownAndCheck(Cells& cells, Mounts& mounts) {
  for (size_t node = cells.size(); node-- > 0;) {
    mounts.Stop(node);
    cells.RunUntil("a node to withdraw", kPatience,
                   [&] { return cells.daemon(node) == nullptr; });
  }
  Storage& storage = cells.storage();
  for (auto& [uuid, target] : storage.targets) target.Restart();
  for (const auto& [id, store] : storage.stores) {
    const disk::Registry& registry = storage.registry();
    const uint64_t bytes =
        volume::LengthOf(registry, volume::LayoutOf(registry, id));
    Check(store, bytes / kBlockBytes, cells.referee());
  }
}

}  // namespace covey::testing
