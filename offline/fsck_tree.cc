// Brings everything that cannot be reached from the root into /lost+found.
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_format.h"
#include "offline/fsck_passes.h"

namespace covey::offline::fsck {
namespace {

using absl::StrFormat;
using mds::Key;
using mds::Table;

// `stem`, or that with a number, whichever `directory` lacks or has for an
// inode that `suits`. In the result the inode is 0 if the name is unused.
StatusOr<proto::Entry> PickName(Survey& survey, uint64_t directory,
                                const std::string& stem,
                                absl::FunctionRef<bool(uint32_t type)> suits) {
  for (uint64_t attempt = 0;; attempt++) {
    const std::string name =
        attempt == 0 ? stem : StrFormat("%s.%d", stem, attempt);
    ASSIGN_OR_RETURN(const auto value,
                     survey.work.Get(Key(Table::kName, directory, name)));
    proto::Entry entry = Decode<proto::Entry>(value.value_or("")).value();
    entry.set_name(name);
    if (!value || suits(entry.type())) return entry;
  }
}

// Adds to `change` a name for an inode that has none, and counts it.
Status Link(Survey& survey, uint64_t directory, const std::string& name,
            uint64_t number, proto::Inode inode, mds::Batch& change) {
  const std::string key = Key(Table::kInode, directory);
  ASSIGN_OR_RETURN(auto parent, Load<proto::Inode>(survey.work, key));
  proto::Entry entry;
  entry.set_name(name);
  entry.set_cookie(parent.next_cookie());
  entry.set_inode(number);
  entry.set_type(inode.mode() & S_IFMT);
  PutEntry(directory, entry, change);

  parent.set_next_cookie(parent.next_cookie() + 1);
  parent.set_entries(parent.entries() + 1);
  if (S_ISDIR(inode.mode())) {
    parent.set_links(parent.links() + 1);
    inode.set_parent(directory);
    change.Put(Key(Table::kInode, number), inode.SerializeAsString());
  }
  change.Put(key, parent.SerializeAsString());
  survey.inodes.at(number).parent = directory;
  return OkStatus();
}

StatusOr<uint64_t> FindOrMakeLostAndFound(Survey& survey) {
  ASSIGN_OR_RETURN(const proto::Entry entry,
                   PickName(survey, kRootInode, "lost+found",
                            [](uint32_t type) { return type == S_IFDIR; }));
  if (entry.inode() != 0) return entry.inode();

  const std::string key = Key(Table::kSuperblock);
  ASSIGN_OR_RETURN(auto superblock, Load<proto::Superblock>(survey.work, key));
  const uint64_t number = superblock.next_inode();
  superblock.set_next_inode(number + 1);
  superblock.set_inodes(superblock.inodes() + 1);
  mds::Batch change;
  change.Put(key, superblock.SerializeAsString());

  ASSIGN_OR_RETURN(
      const auto root,
      Load<proto::Inode>(survey.work, Key(Table::kInode, kRootInode)));
  proto::Inode inode;
  inode.set_mode(S_IFDIR | 0700);
  inode.set_links(2);
  inode.set_next_cookie(kFirstCookie);
  *inode.mutable_atime() = *inode.mutable_mtime() = *inode.mutable_ctime() =
      root.ctime();
  survey.inodes[number] = {.type = S_IFDIR};
  survey.directories[number] = {};
  RETURN_IF_ERROR(
      Link(survey, kRootInode, entry.name(), number, std::move(inode), change));
  RETURN_IF_ERROR(survey.work.Apply(change));
  return number;
}

Status Adopt(Survey& survey, uint64_t number) {
  ASSIGN_OR_RETURN(const uint64_t home, FindOrMakeLostAndFound(survey));
  ASSIGN_OR_RETURN(const proto::Entry entry,
                   PickName(survey, home, StrFormat("#%d", number),
                            [](uint32_t) { return false; }));
  ASSIGN_OR_RETURN(auto inode,
                   Load<proto::Inode>(survey.work, Key(Table::kInode, number)));
  mds::Batch change;
  RETURN_IF_ERROR(
      Link(survey, home, entry.name(), number, std::move(inode), change));
  return survey.work.Mend(
      "unreachable",
      StrFormat("inode %d has no name, and belongs in lost+found as %s", number,
                entry.name()),
      change);
}

// Takes away the name of a directory that is its own ancestor.
Status BreakCycle(Survey& survey, uint64_t number) {
  const uint64_t directory = std::exchange(survey.inodes.at(number).parent, 0);
  const uint64_t cookie = survey.directories.at(number).cookie;
  ASSIGN_OR_RETURN(
      auto entry,
      Load<proto::Entry>(survey.work, Key(Table::kListing, directory, cookie)));
  entry.set_cookie(cookie);
  mds::Batch change;
  mds::DeleteEntry(change, directory, entry.name(), entry.cookie());

  const std::string key = Key(Table::kInode, directory);
  ASSIGN_OR_RETURN(auto parent, Load<proto::Inode>(survey.work, key));
  parent.set_entries(parent.entries() - 1);
  parent.set_links(parent.links() - 1);
  change.Put(key, parent.SerializeAsString());
  return survey.work.Mend("directory-cycle",
                          StrFormat("directory %d lies inside itself", number),
                          change);
}

Status BreakCycles(Survey& survey) {
  absl::flat_hash_set<uint64_t> visited = {0, kRootInode};
  for (const auto& [start, directory] : survey.directories) {
    absl::flat_hash_set<uint64_t> trail;
    uint64_t next = start;
    for (; visited.insert(next).second; next = survey.inodes.at(next).parent) {
      trail.insert(next);
    }
    if (trail.contains(next)) RETURN_IF_ERROR(BreakCycle(survey, next));
  }
  return OkStatus();
}

}  // namespace

Status CheckTree(Survey& survey) {
  RETURN_IF_ERROR(BreakCycles(survey));
  std::vector<uint64_t> nameless;
  for (const auto& [number, tally] : survey.inodes) {
    if (tally.parent == 0 && !survey.IsOrphan(number))
      nameless.push_back(number);
  }
  for (const uint64_t number : nameless) RETURN_IF_ERROR(Adopt(survey, number));
  return OkStatus();
}

StatusOr<std::map<uint64_t, std::string>> Describe(
    Survey& survey, const std::set<uint64_t>& inodes) {
  std::map<uint64_t, std::string> names;  // Of these and their ancestors.
  for (uint64_t next : inodes) {
    while (next != 0 && names.emplace(next, "").second) {
      next = survey.inodes.at(next).parent;
    }
  }
  RETURN_IF_ERROR(survey.work.ForEach(
      Table::kName, [&](const mds::ParsedKey& key, Workspace::Record record) {
        const uint64_t number =
            Decode<proto::Entry>(record.value).value().inode();
        if (names.contains(number) &&
            survey.inodes.at(number).parent == key.id) {
          names[number] = key.name;
        }
        return OkStatus();
      }));

  std::map<uint64_t, std::string> described;
  for (const uint64_t number : inodes) {
    std::string path;
    for (uint64_t next = number;
         next != kRootInode && survey.inodes.at(next).parent != 0;
         next = survey.inodes.at(next).parent) {
      path.insert(0, "/" + names[next]);
    }
    described[number] =
        StrFormat("inode %d (%s)", number, path.empty() ? "removed" : path);
  }
  return described;
}

}  // namespace covey::offline::fsck
