// The entries of directories. Each is stored twice, so either half can restore
// the other.
#include <algorithm>
#include <utility>

#include "absl/hash/hash.h"
#include "absl/strings/str_format.h"
#include "offline/fsck_passes.h"

namespace covey::offline::fsck {
namespace {

using absl::StrFormat;
using mds::Key;
using mds::ParsedKey;
using mds::Table;
using Record = Workspace::Record;

bool IsGoodCookie(uint64_t cookie) {
  return cookie >= kFirstCookie && cookie < kNumberLimit - 1;
}

std::string About(uint64_t directory, const proto::Entry& entry,
                  std::string_view fault) {
  return StrFormat("the entry \"%s\" of directory %d %s", entry.name(),
                   directory, std::string(fault));
}

// None if it is missing or cannot be decoded.
StatusOr<std::optional<proto::Entry>> FindEntry(Workspace& work,
                                                const std::string& key) {
  ASSIGN_OR_RETURN(const auto value, work.Get(key));
  return value ? Decode<proto::Entry>(*value) : std::nullopt;
}

Status MendByPutting(Survey& survey, std::string_view kind,
                     std::string_view fault, uint64_t directory,
                     const proto::Entry& entry) {
  mds::Batch change;
  PutEntry(directory, entry, change);
  return survey.work.Mend(kind, About(directory, entry, fault), change);
}

Status MendByDeleting(Survey& survey, std::string_view kind,
                      std::string_view fault, uint64_t directory,
                      const proto::Entry& entry) {
  mds::Batch change;
  mds::DeleteEntry(change, directory, entry.name(), entry.cookie());
  return survey.work.Mend(kind, About(directory, entry, fault), change);
}

// Looking up each record's twin takes a random read, so that is done only in
// directories whose two tables hash differently.
Status Weigh(Survey& survey, const ParsedKey& key, Record record) {
  uint64_t& imbalance = survey.directories.at(key.id).imbalance;
  const std::optional<proto::Entry> entry = Decode<proto::Entry>(record.value);
  if (!entry) {
    imbalance += absl::HashOf(record.key);
  } else if (key.table == Table::kName) {
    imbalance += absl::HashOf(std::string(key.name), entry->cookie(),
                              entry->inode(), entry->type());
  } else {
    imbalance -=
        absl::HashOf(entry->name(), key.number, entry->inode(), entry->type());
  }
  return OkStatus();
}

// Leaves the listing only if a name agrees with it.
Status CheckListing(Survey& survey, const ParsedKey& key, Record record) {
  std::optional<proto::Entry> listed = Decode<proto::Entry>(record.value);
  if (!listed || !model::CheckName(listed->name()).ok() ||
      !IsGoodCookie(key.number)) {
    return survey.work.Drop(
        "bad-listing",
        StrFormat("directory %d lists something impossible at cookie %d",
                  key.id, key.number),
        record.key);
  }
  listed->set_cookie(key.number);
  DirectoryTally& directory = survey.directories.at(key.id);
  directory.next_cookie = std::max(directory.next_cookie, key.number + 1);
  if (directory.imbalance == 0) return OkStatus();

  ASSIGN_OR_RETURN(
      const std::optional<proto::Entry> named,
      FindEntry(survey.work, Key(Table::kName, key.id, listed->name())));
  if (!named) {
    return MendByPutting(survey, "missing-name",
                         "is listed but cannot be looked up", key.id, *listed);
  }
  if (named->cookie() == key.number && named->inode() == listed->inode() &&
      named->type() == listed->type()) {
    return OkStatus();
  }
  constexpr char kFault[] = "is listed otherwise than it is looked up";
  if (survey.Find(named->inode()) == nullptr &&
      survey.Find(listed->inode()) != nullptr &&
      named->cookie() == key.number) {
    return MendByPutting(survey, "entry-mismatch", kFault, key.id, *listed);
  }
  return survey.work.Drop("entry-mismatch", About(key.id, *listed, kFault),
                          record.key);
}

// Gives a name its listing, under a new cookie if its own cannot be used.
Status CheckTwin(Survey& survey, uint64_t directory, proto::Entry& entry) {
  ASSIGN_OR_RETURN(
      const std::optional<proto::Entry> listed,
      FindEntry(survey.work, Key(Table::kListing, directory, entry.cookie())));
  if (listed && listed->name() == entry.name()) return OkStatus();
  uint64_t& next_cookie = survey.directories.at(directory).next_cookie;
  if (listed || !IsGoodCookie(entry.cookie())) {
    entry.set_cookie(next_cookie++);
    return MendByPutting(survey, "bad-cookie",
                         "has a cookie that is impossible or taken", directory,
                         entry);
  }
  next_cookie = std::max(next_cookie, entry.cookie() + 1);
  return MendByPutting(survey, "missing-listing", "is not listed", directory,
                       entry);
}

// Of two names for a directory, the one in the parent that it states is kept.
// Returns whether that is `entry`.
StatusOr<bool> ChooseName(Survey& survey, uint64_t directory,
                          const proto::Entry& entry) {
  constexpr char kKind[] = "directory-linked-twice";
  constexpr char kFault[] = "is a second name for a directory";
  Tally& tally = survey.inodes.at(entry.inode());
  const DirectoryTally& child = survey.directories.at(entry.inode());
  if (entry.inode() == kRootInode || directory == tally.parent ||
      directory != child.stated_parent) {
    RETURN_IF_ERROR(MendByDeleting(survey, kKind, kFault, directory, entry));
    return false;
  }
  ASSIGN_OR_RETURN(
      auto other,
      Load<proto::Entry>(survey.work,
                         Key(Table::kListing, tally.parent, child.cookie)));
  other.set_cookie(child.cookie);
  RETURN_IF_ERROR(MendByDeleting(survey, kKind, kFault, tally.parent, other));
  survey.directories.at(tally.parent).entries--;
  survey.directories.at(tally.parent).subdirectories--;
  tally.names--;
  return true;
}

Status CheckTarget(Survey& survey, uint64_t directory, proto::Entry entry) {
  Tally* const target = survey.Find(entry.inode());
  if (target == nullptr) {
    return MendByDeleting(
        survey, "dangling-entry",
        StrFormat("names inode %d, which is missing", entry.inode()), directory,
        entry);
  }
  if (target->is_directory() && target->parent != 0) {
    ASSIGN_OR_RETURN(const bool kept, ChooseName(survey, directory, entry));
    if (!kept) return OkStatus();
  }
  target->parent = directory;
  target->names++;
  survey.directories.at(directory).entries++;
  if (target->is_directory()) {
    survey.directories.at(directory).subdirectories++;
    survey.directories.at(entry.inode()).cookie = entry.cookie();
  }
  if (entry.type() == target->type) return OkStatus();
  entry.set_type(target->type);
  return MendByPutting(survey, "entry-type", "states the wrong type", directory,
                       entry);
}

Status CheckName(Survey& survey, const ParsedKey& key, Record record) {
  std::optional<proto::Entry> decoded = Decode<proto::Entry>(record.value);
  proto::Entry entry = decoded.value_or(proto::Entry());
  entry.set_name(std::string(key.name));
  if (!model::CheckName(key.name).ok()) {
    return survey.work.Drop(
        "bad-name", About(key.id, entry, "is not a valid name"), record.key);
  }
  if (!decoded) {
    return survey.work.Drop(
        "bad-entry", About(key.id, entry, "cannot be decoded"), record.key);
  }
  if (survey.directories.at(key.id).imbalance != 0 ||
      !IsGoodCookie(entry.cookie())) {
    RETURN_IF_ERROR(CheckTwin(survey, key.id, entry));
  }
  return CheckTarget(survey, key.id, std::move(entry));
}

}  // namespace

void PutEntry(uint64_t directory, const proto::Entry& entry,
              mds::Batch& change) {
  mds::PutEntry(change, directory, entry.name(), model::FromProto(entry));
}

Status CheckEntries(Survey& survey) {
  for (const Table table : {Table::kListing, Table::kName}) {
    RETURN_IF_ERROR(
        survey.work.ForEach(table, [&](const ParsedKey& key, Record record) {
          return Weigh(survey, key, record);
        }));
  }
  RETURN_IF_ERROR(survey.work.ForEach(
      Table::kListing, [&](const ParsedKey& key, Record record) {
        return CheckListing(survey, key, record);
      }));
  return survey.work.ForEach(Table::kName,
                             [&](const ParsedKey& key, Record record) {
                               return CheckName(survey, key, record);
                             });
}

}  // namespace covey::offline::fsck
