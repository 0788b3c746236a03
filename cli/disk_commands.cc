// covey disk.
#include "base/units.h"
#include "cli/report.h"
#include "node/inventory.h"

namespace covey::cli {
namespace {

using node::DiskEntry;
using Disks = std::vector<DiskEntry>;

std::string Hex(const DiskEntry::Key& key) {
  return absl::StrFormat("0x%016x", key.value);
}

Json ToJson(const DiskEntry::Key& key) {
  return {{"key", Hex(key)}, {"node", OrNull(key.node)}};
}

std::string Describe(const DiskEntry::Key& key) {
  const bool tool = (key.value >> 32) == (disk::kToolKeyPrefix >> 32);
  return Hex(key) + "  " +
         key.node.value_or(tool ? "(a covey command)" : "(unknown)");
}

Json Identify(const DiskEntry& disk) {
  return {{"path", disk.path}, {"uuid", disk.uuid}, {"state", disk.state}};
}

void PrintList(const Disks& disks, bool json) {
  Json rows = Json::array();
  Table table = {{"DISK", "STATE", "SIZE", "FILESYSTEMS", "QUORUM", "UUID"}};
  for (const DiskEntry& disk : disks) {
    Json& row = rows.emplace_back(Identify(disk));
    row["size_bytes"] = disk.size_bytes;
    row["filesystems"] = disk.filesystems;
    row["quorum"] = disk.quorum;
    table.push_back({disk.path, disk.state,
                     disk.size_bytes == 0 ? "-" : FormatSize(disk.size_bytes),
                     ListOf(disk.filesystems, "-"), disk.quorum ? "yes" : "no",
                     disk.uuid});
  }
  if (json) {
    Print({{"disks", rows}});
  } else {
    PrintTable(table);
  }
}

void PrintKeysAsJson(const Disks& disks) {
  Json rows = Json::array();
  for (const DiskEntry& disk : disks) {
    Json& row = rows.emplace_back(Identify(disk));
    row["kind"] = disk.scsi_keys ? "scsi" : "emulated";
    row["keys"] = Json::array();
    for (const DiskEntry::Key& key : disk.keys)
      row["keys"].push_back(ToJson(key));
    row["reservation"] = disk.holder ? ToJson(*disk.holder) : Json();
  }
  Print({{"disks", rows}});
}

void PrintKeys(const Disks& disks, bool json) {
  if (json) return PrintKeysAsJson(disks);
  for (const DiskEntry& disk : disks) {
    if (disk.state == "missing") continue;
    Line("%s: %d %s key(s)", disk.path, disk.keys.size(),
         disk.scsi_keys ? "SCSI" : "emulated");
    for (const DiskEntry::Key& key : disk.keys) Line("  %s", Describe(key));
    if (disk.scsi_keys) {
      Line("  %s", disk.holder ? "reserved by " + Describe(*disk.holder)
                               : "not reserved");
    }
  }
}

int WithDisks(const Arguments& arguments,
              void (*print)(const Disks&, bool json)) {
  return WithCluster(arguments, [&](node::Remote& remote) -> Status {
    ASSIGN_OR_RETURN(node::RealSite * site, remote.Disks());
    ASSIGN_OR_RETURN(const Disks disks,
                     remote.loop().RunUntilDone(node::TakeInventory(*site)));
    print(disks, arguments.json);
    for (const DiskEntry& disk : disks) {
      if (!disk.trouble.empty()) Warn(disk.trouble);
    }
    return OkStatus();
  });
}

}  // namespace

int ListDisks(const Arguments& arguments) {
  return WithDisks(arguments, PrintList);
}

int ListKeys(const Arguments& arguments) {
  return WithDisks(arguments, PrintKeys);
}

}  // namespace covey::cli
