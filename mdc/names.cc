#include "mdc/names.h"

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "model/acl.h"
#include "model/damage.h"
#include "model/inherit.h"

namespace covey::mdc {
namespace {

using tokens::Read;
using tokens::Write;

constexpr TokenSet kChangeDirectory = kChangeInode | Write(kName);
// Taken on the root, which has no extents, to move a directory into another.
// Otherwise two nodes could each move one directory below the other.
constexpr TokenSet kMoveDirectories = Write(kExtent);

Status Dangling(InodeId directory, InodeId inode) {
  Status status = model::Damaged(
      absl::StrCat("directory ", directory, " names missing inode"), inode);
  LogError("%s", status.message());
  return status;
}

void AddNeed(std::map<InodeId, TokenSet>& needs, InodeId id, TokenSet tokens) {
  if (id != 0) needs[id] = needs[id] | tokens;
}

// A directory that loses its name must be empty, and stay so.
TokenSet ToUnlink(const model::Entry& entry) {
  return S_ISDIR(entry.type) ? kChangeDirectory : kChangeInode;
}

}  // namespace

Task<StatusOr<InodePtr>> Names::Lookup(InodeId directory, std::string name,
                                       Cancellation* cancellation) {
  CO_RETURN_IF_ERROR(model::CheckName(name));
  for (InodeId missing = 0;;) {
    model::Entry entry;
    {
      CO_ASSIGN_OR_RETURN(
          const Held parent,
          co_await cache_.Acquire(directory, Read(kName), {}, cancellation));
      CO_ASSIGN_OR_RETURN(entry, co_await metadata_.LoadEntry(*parent, name));
    }
    if (entry.inode == 0) co_return nullptr;
    if (entry.inode == missing) co_return Dangling(directory, missing);
    // Even if they are being returned: that may be waiting for the kernel to
    // get past this very lookup.
    if (InodePtr inode = cache_.Peek(entry.inode, kAttributeTokens)) {
      inode->NoteName(directory, name);
      co_return inode;
    }
    const StatusOr<Held> held = co_await cache_.Acquire(
        entry.inode, kAttributeTokens, {}, cancellation);
    if (held.ok()) {
      (*held)->NoteName(directory, name);
      co_return held->inode;
    }
    if (ErrnoOf(held.status()) != ESTALE) co_return held.status();
    missing = entry.inode;
  }
}

bool Names::IsCurrent(InodeId directory, std::string_view name,
                      InodeId inode) const {
  const InodePtr parent = cache_.Peek(directory, Read(kName));
  if (!parent) return false;
  const auto entry = parent->directory().names.Find(name);
  return entry && entry->inode == inode;
}

Task<StatusOr<Names::Listing>> Names::List(InodeId directory, uint64_t begin,
                                           size_t most, bool with_attributes,
                                           Cancellation* cancellation) {
  CO_ASSIGN_OR_RETURN(
      const Held held,
      co_await cache_.Acquire(directory, Read(kName, kAttr), {}, cancellation));
  if (!model::IsDirectory(held->record)) co_return PosixError(ENOTDIR);
  Listing listing = {.parent = held->record.parent(),
                     .next_cookie = held->record.next_cookie()};
  while (listing.entries.empty() && begin < listing.next_cookie) {
    uint64_t next = 0;
    listing.entries = held->directory().names.List(begin, most, next);
    if (next == begin) {
      CO_RETURN_IF_ERROR(
          co_await metadata_.LoadListing(*held, begin, with_attributes));
    }
    begin = next;
  }
  co_return listing;
}

Task<StatusOr<Held>> Names::Create(InodeId directory, std::string name,
                                   NewInode inode, Cancellation* cancellation) {
  std::vector<Name> names = {{directory, name}};
  CO_ASSIGN_OR_RETURN(const Holds holds,
                      co_await Seize(names, [](Needs&) {}, cancellation));
  if (names[0].entry.inode != 0) co_return PosixError(EEXIST);
  CachedInode& parent = *holds.at(directory);
  CO_RETURN_IF_ERROR(co_await metadata_.LoadXattrs(parent));

  proto::Operation operation;
  proto::Create& create = *operation.mutable_create();
  create.set_directory(directory);
  create.set_name(std::move(name));
  create.mutable_initial()->set_mode(inode.mode);
  create.mutable_initial()->set_uid(inode.uid);
  create.mutable_initial()->set_gid(inode.gid);
  create.mutable_initial()->set_device(inode.device);
  create.mutable_initial()->set_target(std::move(inode.target));
  CO_RETURN_IF_ERROR(model::Inherit(parent.record,
                                    parent.FindXattr(model::kDefaultAcl),
                                    inode.umask, create));
  CO_RETURN_IF_ERROR(co_await space_.Charge(2 * create.ByteSizeLong()));

  const InodePtr child = cache_.MakeInode(space_.TakeInodeNumber());
  create.set_inode(child->id);
  child->NoteName(directory, create.name());
  const std::array<CachedInode*, 2> touched = {&parent, child.get()};
  CO_RETURN_IF_ERROR(metadata_.Perform(std::move(operation), touched));
  if (model::IsDirectory(child->record)) child->directory().names.LearnEmpty();
  if (model::IsRegular(child->record)) child->file().extents.LearnEmpty();
  co_return cache_.Insert(child);
}

Task<StatusOr<Held>> Names::Link(proto::Link link, Cancellation* cancellation) {
  const InodeId id = link.inode();
  std::vector<Name> names = {{link.directory(), link.name()}};
  const auto add_needs = [&](Needs& needs) {
    AddNeed(needs, id, kChangeInode | kAttributeTokens);
  };
  CO_ASSIGN_OR_RETURN(Holds holds,
                      co_await Seize(names, add_needs, cancellation));
  CO_RETURN_IF_ERROR(co_await space_.Charge(2 * link.ByteSizeLong()));
  proto::Operation operation;
  *operation.mutable_link() = std::move(link);
  CO_RETURN_IF_ERROR(Perform(std::move(operation), holds));
  co_return std::move(holds.at(id));
}

Task<Status> Names::Remove(proto::Remove remove, Cancellation* cancellation) {
  std::vector<Name> names = {{remove.directory(), remove.name()}};
  const auto add_needs = [&](Needs& needs) {
    AddNeed(needs, names[0].entry.inode, ToUnlink(names[0].entry));
  };
  CO_ASSIGN_OR_RETURN(const Holds holds,
                      co_await Seize(names, add_needs, cancellation));
  proto::Operation operation;
  *operation.mutable_remove() = std::move(remove);
  co_return Perform(std::move(operation), holds);
}

Task<StatusOr<std::vector<proto::Link>>> Names::Rename(
    proto::Rename rename, Cancellation* cancellation) {
  std::vector<Name> names = {{rename.from_directory(), rename.from_name()},
                             {rename.to_directory(), rename.to_name()}};
  const Name& from = names[0];
  const Name& to = names[1];
  const auto add_needs = [&](Needs& needs) {
    // SIZE brings the data that other nodes have not written yet.
    const TokenSet to_move =
        to.entry.inode == 0 ? kChangeInode : kChangeInode | Read(kSize);
    AddNeed(needs, from.entry.inode, to_move);
    AddNeed(needs, to.entry.inode,
            rename.exchange() ? to_move : ToUnlink(to.entry));
    if (from.directory != to.directory &&
        (S_ISDIR(from.entry.type) || S_ISDIR(to.entry.type))) {
      AddNeed(needs, model::kRootInode, kMoveDirectories);
    }
  };
  CO_ASSIGN_OR_RETURN(const Holds holds,
                      co_await Seize(names, add_needs, cancellation));
  if (from.entry.inode == 0) co_return PosixError(ENOENT);
  if (to.entry.inode != 0 && rename.no_replace()) co_return PosixError(EEXIST);

  const bool replaces = to.entry.inode != 0;
  const bool exchanges = replaces && rename.exchange();
  std::vector<proto::Link> moves;
  for (int i = 0; i < (exchanges ? 2 : 1); i++) {
    const Name& source = names[i];
    const Name& target = names[1 - i];
    CachedInode& moved = *holds.at(source.entry.inode);
    if (replaces) CO_RETURN_IF_ERROR(co_await MakeWhole(moved));
    if (!S_ISDIR(source.entry.type) || from.directory == to.directory) continue;
    CO_ASSIGN_OR_RETURN(const bool loop, co_await metadata_.Contains(
                                             moved.id, target.directory));
    if (loop) co_return PosixError(EINVAL);
    proto::Link& move = moves.emplace_back();
    move.set_directory(target.directory);
    move.set_name(target.name);
    move.set_inode(moved.id);
  }
  proto::Operation operation;
  *operation.mutable_rename() = std::move(rename);
  CO_RETURN_IF_ERROR(
      Perform(std::move(operation), holds, /*after_data=*/replaces));
  holds.at(from.entry.inode)->NoteName(to.directory, to.name);
  if (exchanges) holds.at(to.entry.inode)->NoteName(from.directory, from.name);
  co_return moves;
}

Task<> Names::AnnounceMove(proto::Link move) {
  proto::Call call;
  *call.mutable_announce_move() = std::move(move);
  (co_await link_.Call(std::move(call))).IgnoreError();
}

// Holds exclude other clients only. Within one, the kernel's locks keep a name
// from changing between this and the operation.
Task<StatusOr<Names::Holds>> Names::Seize(
    std::vector<Name>& names, absl::FunctionRef<void(Needs&)> add_needs,
    Cancellation* cancellation) {
  Needs directories;
  for (const Name& name : names) {
    CO_RETURN_IF_ERROR(model::CheckName(name.name));
    directories[name.directory] = kChangeDirectory;
  }
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());

  // What else is needed shows only under the directories' tokens. Taking those
  // too may mean letting go to keep the order, and then looking again.
  Needs needs = directories;
  Needs stale;
  while (true) {
    StatusOr<Holds> holds = co_await cache_.AcquireAll(needs, cancellation);
    if (!holds.ok()) {
      if (ErrnoOf(holds.status()) != ESTALE || needs == directories ||
          needs == stale) {
        co_return holds.status();
      }
      stale = std::exchange(needs, directories);
      continue;
    }
    for (Name& name : names) {
      CO_ASSIGN_OR_RETURN(
          name.entry,
          co_await metadata_.LoadEntry(*holds->at(name.directory), name.name));
    }
    Needs all = directories;
    add_needs(all);
    if (all != std::exchange(needs, all) &&
        !cache_.TryAcquireMore(needs, *holds)) {
      continue;
    }
    for (const Name& name : names) {
      CO_RETURN_IF_ERROR(
          co_await RevokeLeases(*holds->at(name.directory), name.name));
    }
    co_return holds;
  }
}

Task<Status> Names::RevokeLeases(CachedInode& directory,
                                 const std::string& name) {
  if (!directory.directory().foreign_leases.MayCover(name, clock_.Now())) {
    co_return OkStatus();
  }
  proto::Call call;
  call.mutable_revoke_names()->set_directory(directory.id);
  call.mutable_revoke_names()->add_names(name);
  co_return (co_await link_.Call(std::move(call))).status();
}

Task<Status> Names::MakeWhole(CachedInode& inode) {
  if (!model::IsRegular(inode.record)) co_return OkStatus();
  CO_RETURN_IF_ERROR(co_await writeback_.Flush(inode));
  disk_.AssumeWritten();  // By whichever node had it before.
  const bool lost =
      inode.record.lost_writes() || writeback_.losses().HasUntold(inode.id);
  co_return lost ? PosixError(EIO) : OkStatus();
}

Status Names::Perform(proto::Operation operation, const Holds& holds,
                      bool after_data) {
  std::vector<CachedInode*> inodes;
  for (const auto& [id, held] : holds) inodes.push_back(held.inode.get());
  return metadata_.Perform(std::move(operation), inodes, after_data);
}

}  // namespace covey::mdc
