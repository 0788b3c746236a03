#include "volume/snapshot/private_snapshots.h"

#include "rpc/local_channel.h"

namespace covey::snapshot {

PrivateSnapshots::PrivateSnapshots(Runtime runtime, volume::Volume& base,
                                   volume::Volume& repository,
                                   Keeper::Setting setting, Users users)
    : base_(base),
      repository_(repository),
      users_(std::move(users)),
      keeper_(runtime, repository, std::move(setting)),
      link_(runtime.executor, *this),
      origin_(link_, base) {}

void PrivateSnapshots::Begin(uint32_t restoring) {
  constexpr uint64_t kSelf = 1;
  keeper_.Begin({{kSelf}, base_.size_bytes(), restoring});
  link_.Configure(/*has_repository=*/true, restoring);
  link_.Connect([this] {
    auto [ours, its] = rpc::MakeLocalChannels();
    keeper_.Accept(kSelf, std::move(its));
    return std::move(ours);
  });
}

}  // namespace covey::snapshot
