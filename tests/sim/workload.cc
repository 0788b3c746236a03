#include "tests/sim/workload.h"

#include <cerrno>

namespace covey::testing {
namespace {

using Allocation = mdc::FileWriter::Allocation;

constexpr uint64_t kFileBytes = 64 * kKiB;
constexpr uint64_t kFilledBlocks = 40;
constexpr char kXattr[] = "user.x";

}  // namespace

Task<> Workload::Run(TestMount& mount, int calls) {
  for (int i = 0; i < calls && failures_.empty(); i++) {
    // Long pauses let the timers of write-behind and of commits run out.
    co_await Sleep(runtime_.executor,
                   Below(40) == 0 ? 900ms : Below(500) * 1us);
    const uint64_t choice = Below(20);
    if (choice < 6) {
      co_await ChangeNames(mount);
    } else if (choice < 9) {
      co_await CheckNames(mount, Pick(true));
    } else if (choice < 11) {
      co_await ChangeAttributes(mount);
    } else if (choice < 13) {
      co_await CheckAttributes(mount, PickAny());
    } else if (choice < 19) {
      co_await UseFile(mount);
    } else {
      const size_t start = now();
      Expect("statfs", start, (co_await mount.client().GetUsage()).status(), {},
             [](const Plain&) { return true; });
    }
  }
}

Task<> Workload::Fill(TestMount& mount, int calls) {
  while (!history_.back().Find(model::kRootInode, "a")) {
    const size_t start = now();
    const auto made = co_await mount.Create(model::kRootInode, "a");
    if (!made.ok()) co_await Sleep(runtime_.executor, 1ms);
    if (!made.ok()) continue;
    Conclude("create", start, made.status(), {}, [&](Plain& plain) {
      return plain.Create(model::kRootInode, "a", *made, false);
    });
  }
  const InodeId id = Pick(false);
  const StatusOr<mdc::InodePtr> open = co_await mount.client().cache().Open(id);
  COVEY_CHECK(open.ok());
  uint64_t next_bytes = 0;
  for (int i = 0; i < calls && failures_.empty(); i++) {
    co_await Sleep(runtime_.executor, Below(2000) * 1us);
    const uint64_t choice = Below(30);
    if (choice < 24) {
      if (choice < 8) next_bytes = Below(kFilledBlocks) * kBlockBytes;
      const uint64_t begin = next_bytes % (kFilledBlocks * kBlockBytes);
      next_bytes = begin + ((1 + Below(2)) * kBlockBytes);
      co_await WriteDirect(mount, id, {begin, next_bytes});
    } else if (choice < 26) {
      co_await Truncate(mount, id, Below(4) * kBlockBytes);
    } else if (choice < 27) {
      co_await ChangeData(mount, id);
    } else if (choice < 28) {
      co_await CheckAttributes(mount, id);
    } else {
      co_await CheckData(mount, id, {0, kFilledBlocks * kBlockBytes});
    }
  }
  mount.client().cache().Close(**open);
}

Task<Done> Workload::Compare(TestMount& mount) {
  const Plain plain = history_.back();
  flux_.clear();
  for (const auto& [id, inode] : plain.inodes()) {
    if (inode->links == 0) continue;
    co_await CheckAttributes(mount, id);
    if (inode->is_directory) {
      co_await CheckNames(mount, id);
    } else {
      co_await CheckData(mount, id, kEverything);
    }
  }
  co_return Done();
}

Task<> Workload::ChangeNames(TestMount& mount) {
  const size_t start = now();
  const InodeId directory = Pick(true);
  const std::string name = PickName();
  const bool is_directory = Below(3) == 0;
  const uint64_t choice = Below(10);
  if (choice < 4) {
    const StatusOr<InodeId> id = co_await mount.Create(
        directory, name, (is_directory ? S_IFDIR : S_IFREG) | 0644);
    Conclude("create", start, id.status(), {directory}, [&](Plain& plain) {
      return plain.Create(directory, name, id.value_or(0), is_directory);
    });
  } else if (const InodeId id = Pick(false); choice < 5 && id != 0) {
    Conclude("link", start, co_await mount.Link(directory, name, id),
             {directory, id},
             [&](Plain& plain) { return plain.Link(directory, name, id); });
  } else if (choice < 7) {
    Conclude("remove", start,
             co_await mount.Remove(directory, name, is_directory), {directory},
             [&](Plain& plain) {
               return plain.Remove(directory, name, is_directory);
             });
  } else {
    const InodeId to = Pick(true);
    const std::string to_name = PickName();
    const bool exchange = Below(4) == 0;
    Conclude("rename", start,
             co_await mount.Rename(directory, name, to, to_name, exchange),
             {directory, to}, [&](Plain& plain) {
               return plain.Rename(directory, name, to, to_name, exchange);
             });
  }
}

Task<> Workload::ChangeAttributes(TestMount& mount) {
  const size_t start = now();
  const InodeId id = PickAny();
  mdc::Attributes& attributes = mount.client().attributes();
  if (Below(2) == 0) {
    proto::SetAttributes change;
    change.set_inode(id);
    change.set_mode(Below(01000));
    Conclude("chmod", start, (co_await attributes.Set(change)).status(), {id},
             [&](Plain& plain) {
               plain.Change(id).permissions = change.mode();
               return 0;
             });
  } else {
    proto::SetXattr change;
    change.set_inode(id);
    change.set_name(kXattr);
    change.set_value(MakeData(1 + Below(20)));
    Conclude("setxattr", start, co_await attributes.SetXattr(change), {id},
             [&](Plain& plain) {
               plain.Change(id).xattr = change.value();
               return 0;
             });
  }
}

Task<> Workload::UseFile(TestMount& mount) {
  const size_t start = now();
  const InodeId id = Pick(false);
  if (id == 0) co_return;
  const StatusOr<mdc::InodePtr> open = co_await mount.client().cache().Open(id);
  Expect("open", start, open.status(), {id}, [](const Plain&) { return true; });
  if (!open.ok()) co_return;
  // From here on it must work, whatever becomes of its names.
  const bool mostly_direct = id % 3 == 0;
  for (uint64_t calls = 1 + Below(8); calls > 0; calls--) {
    if (Below(3) == 0) {
      co_await CheckData(mount, id, PickBytes(1));
    } else if ((Below(8) != 0) == mostly_direct) {
      co_await WriteDirect(mount, id,
                           PickBytes(Below(5) == 0 ? 512 : kBlockBytes));
    } else {
      co_await ChangeData(mount, id);
    }
  }
  mount.client().cache().Close(**open);
}

Task<> Workload::ChangeData(TestMount& mount, InodeId id) {
  const size_t start = now();
  const Range bytes = PickBytes(Below(3) == 0 ? kBlockBytes : 1);
  const uint64_t choice = Below(10);
  if (choice < 6) {
    const bool append = choice == 0;
    const std::string data = MakeData(append ? 100 : bytes.length());
    const Status status = co_await mount.Write(
        id, bytes.begin, data,
        append ? mdc::FileWriter::Where::kAtEnd : mdc::FileWriter::Where());
    Conclude("write", start, status, {}, [&](Plain& plain) {
      plain.Write(id, append ? plain.at(id).data.size() : bytes.begin, data);
      return 0;
    });
  } else if (choice < 7) {
    co_await Truncate(mount, id, bytes.begin);
  } else if (choice < 9) {
    const auto how = static_cast<Allocation>(Below(3));
    const bool keep_size = how == Allocation::kPunch || Below(2) == 0;
    const Status status = co_await mount.Allocate(id, bytes, how, keep_size);
    Conclude("fallocate", start, status, {}, [&](Plain& plain) {
      std::string& data = plain.Change(id).data;
      if (!keep_size) data.resize(std::max(data.size(), bytes.end));
      const Range zeroed = bytes.Intersect({0, data.size()});
      if (how != Allocation::kReserve && !zeroed.empty()) {
        data.replace(zeroed.begin, zeroed.length(), zeroed.length(), '\0');
      }
      return 0;
    });
  } else {
    Expect("fsync", start, co_await mount.Sync(id), {},
           [](const Plain&) { return true; });
  }
}

Task<> Workload::Truncate(TestMount& mount, InodeId id, uint64_t size_bytes) {
  const size_t start = now();
  Conclude("truncate", start, co_await mount.Truncate(id, size_bytes), {},
           [&](Plain& plain) {
             plain.Change(id).data.resize(size_bytes);
             return 0;
           });
}

Task<> Workload::WriteDirect(TestMount& mount, InodeId id, Range bytes) {
  const size_t start = now();
  if (FluxSince(SIZE_MAX, id).Overlaps(bytes)) co_return;
  const std::string data = MakeData(bytes.length());
  Flux& flux = flux_.emplace_back(id, bytes);
  Conclude("direct write", start,
           co_await mount.WriteDirect(id, bytes.begin, data), {},
           [&](Plain& plain) {
             plain.Write(id, bytes.begin, data);
             return 0;
           });
  flux.ended = now() - 1;
}

Task<> Workload::CheckNames(TestMount& mount, InodeId directory) {
  size_t start = now();
  const std::string name = PickName();
  const StatusOr<InodeId> id = co_await mount.Lookup(directory, name);
  Expect("lookup", start, id.status(), {directory}, [&](const Plain& plain) {
    return plain.Find(directory, name) == *id;
  });
  start = now();
  const auto names = co_await mount.List(directory);
  // A listing that takes several calls is no snapshot. Each name is right.
  for (const std::string each : {"a", "b", "c", "d"}) {
    Expect("readdir", start, names.status(), {directory},
           [&](const Plain& plain) {
             return plain.Find(directory, each) ==
                    (names->contains(each) ? names->at(each) : 0);
           });
  }
}

Task<> Workload::CheckAttributes(TestMount& mount, InodeId id) {
  size_t start = now();
  const StatusOr<struct stat> info = co_await mount.Stat(id);
  Expect("stat", start, info.status(), {id}, [&](const Plain& plain) {
    const Plain::Inode& inode = plain.at(id);
    return (info->st_mode & 07777) == inode.permissions &&
           info->st_nlink == inode.links &&
           (inode.is_directory || !FluxSince(start, id).empty() ||
            std::cmp_equal(info->st_size, inode.data.size()));
  });
  start = now();
  const auto held = co_await mount.client().attributes().GetXattrs(id);
  Expect("getxattr", start, held.status(), {id}, [&](const Plain& plain) {
    return (*held)->FindXattr(kXattr).value_or("") == plain.at(id).xattr;
  });
}

Task<> Workload::CheckData(TestMount& mount, InodeId id, Range bytes) {
  const size_t start = now();
  const auto access = (Below(8) != 0) == (id % 3 == 0) ? mdc::Access::kShared
                                                       : mdc::Access::kRead;
  const StatusOr<std::string> data = co_await mount.Read(id, bytes, access);
  const RangeSet unknown = FluxSince(start, id);
  Expect("read", start, data.status(), {}, [&](const Plain& plain) {
    const std::string& all = plain.at(id).data;
    std::string expected =
        all.substr(std::min(bytes.begin, all.size()), bytes.length());
    if (!unknown.empty() && data->size() > expected.size()) {
      expected.resize(data->size());
    }
    if (expected.size() != data->size()) return false;
    return std::ranges::all_of(
        unknown.Gaps({bytes.begin, bytes.begin + data->size()}),
        [&](Range gap) {
          const uint64_t at = gap.begin - bytes.begin;
          return data->compare(at, gap.length(), expected, at, gap.length()) ==
                 0;
        });
  });
}

void Workload::Conclude(const std::string& call, size_t start,
                        const Status& status, const std::vector<InodeId>& ids,
                        const Change& change) {
  if (status.ok()) {
    Plain next = history_.back();
    if (change(next) != 0) failures_.push_back(call + " should have failed");
    history_.push_back(std::move(next));
    return;
  }
  for (size_t moment = start; moment <= now(); moment++) {
    if (Plain trial = history_[moment]; change(trial) == ErrnoOf(status))
      return;
  }
  Expect(call, start, status, ids, nullptr);
}

void Workload::Expect(const std::string& call, size_t start,
                      const Status& status, const std::vector<InodeId>& ids,
                      const std::function<bool(const Plain&)>& is_right) {
  if (status.ok()) {
    if (std::ranges::any_of(std::span(history_).subspan(start), is_right))
      return;
  } else if (ErrnoOf(status) == ESTALE &&
             std::ranges::any_of(ids, [&](InodeId id) {
               return history_.back().at(id).links == 0;
             })) {
    return;
  }
  failures_.push_back(
      absl::StrCat(call, " at moment ", now(), " gave ",
                   status.ok() ? "a wrong result" : status.message()));
}

RangeSet Workload::FluxSince(size_t start, InodeId id) const {
  RangeSet bytes;
  for (const Flux& flux : flux_) {
    if (flux.id == id && flux.ended >= start) bytes.Add(flux.bytes);
  }
  return bytes;
}

InodeId Workload::Pick(bool directory) const {
  constexpr size_t kFavourites = 3;
  std::vector<InodeId> ids;
  const bool even_unlinked = Below(20) == 0;
  for (const auto& [id, inode] : history_.back().inodes()) {
    if (inode->is_directory == directory &&
        (even_unlinked || inode->links > 0)) {
      ids.push_back(id);
    }
  }
  if (ids.empty()) return 0;
  // Most calls fight over a few.
  return ids[Below(Below(3) == 0 ? ids.size()
                                 : std::min(ids.size(), kFavourites))];
}

InodeId Workload::PickAny() const {
  const InodeId file = Below(3) == 0 ? 0 : Pick(false);
  return file != 0 ? file : Pick(true);
}

std::string Workload::PickName() const {
  return {static_cast<char>('a' + Below(4))};
}

Range Workload::PickBytes(uint64_t unit) const {
  const uint64_t begin = RoundDown(Below(kFileBytes), unit);
  return {begin, begin + RoundUp(1 + Below(kFileBytes / 6), unit)};
}

std::string Workload::MakeData(uint64_t length) const {
  std::string data(length, '\0');
  uint64_t state = runtime_.random.Next();
  for (char& byte : data) {
    state = (state * 6364136223846793005) + 1;
    byte = static_cast<char>((state >> 56) | 1);
  }
  return data;
}

}  // namespace covey::testing
