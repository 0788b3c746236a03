#include "fuse/kernel.h"

#include <fcntl.h>

#include <cerrno>

#include "base/log.h"

namespace covey::fuse {

Task<> Kernel::Start(std::string directory) {
  directory_ = directory;
  const SizeProbe& probe = probe_.emplace(directory, connection_.device());
  const Status status =
      co_await threads_.Run(executor_, [&probe] { return probe.Check(); });
  can_probe_ = status.ok();
  if (!can_probe_) {
    LogWarning("the kernel will not cache file data on %s: %s", directory,
               status.message());
  }
}

Future<Done> Kernel::Purge(InodeId id, std::vector<Range> pages,
                           std::shared_ptr<std::atomic<bool>> stop) {
  return threads_.Run(
      executor_, [this, id, pages = std::move(pages), stop = std::move(stop)] {
        for (const Range range : pages) {
          if (!*stop) connection_.InvalidateInode(id, range);
        }
        return Done();
      });
}

Future<int> Kernel::InvalidateName(InodeId directory, std::string name) {
  return threads_.Run(executor_, [this, directory, name = std::move(name)] {
    return connection_.InvalidateName(directory, name);
  });
}

Task<> Kernel::LookUp(InodeId directory, std::string name) {
  if (!can_probe_) co_return;
  const SizeProbe& probe = probe_.value();
  co_await threads_.Run(executor_, [&probe, directory, name] {
    probe.LookUp(directory, name);
    return Done();
  });
}

Task<> Kernel::ReplyData(fuse_req_t request, Buffer data) {
  constexpr size_t kWorthAThreadBytes = 512 * kKiB;
  constexpr unsigned kMaxCopiers = 4;
  const auto reply = [request, data] {
    return fuse_reply_buf(request, data.data(), data.size());
  };
  if (data.size() < kWorthAThreadBytes || copiers_ == kMaxCopiers) {
    reply();
    co_return;
  }
  copiers_++;
  co_await threads_.Run(executor_, reply);
  copiers_--;
}

Future<Done> Kernel::WriteBack() {
  return threads_.Run(executor_, [directory = directory_] {
    syncfs(UniqueFd(open(directory.c_str(), O_RDONLY | O_CLOEXEC)).get());
    return Done();
  });
}

Task<std::optional<uint64_t>> Kernel::Probe(InodeId id, bool refresh) {
  if (!can_probe_) co_return std::nullopt;
  const SizeProbe& probe = probe_.value();
  const StatusOr<uint64_t> size =
      co_await threads_.Run(executor_, [&probe, id, refresh] {
        return refresh ? probe.Refresh(id) : probe.Peek(id);
      });
  if (size.ok()) co_return *size;
  if (ErrnoOf(size.status()) == ENOENT && std::exchange(can_probe_, false)) {
    LogWarning("the kernel will no longer cache file data: %s",
               size.status().message());
  }
  co_return std::nullopt;
}

}  // namespace covey::fuse
