#include "mds/lease_table.h"

namespace covey::mds {
namespace {

using std::chrono::milliseconds;

constexpr Duration kPruneInterval = 2s;

}  // namespace

template <typename Visit>
void LeaseTable::ForOthers(model::InodeId directory, ClientId changer,
                           Visit visit) const {
  const Instant now = clock_.Now();
  for (auto it = table_.lower_bound({directory, 0});
       it != table_.end() && it->first.first == directory; ++it) {
    const ClientId client = it->first.second;
    if (client != changer && it->second.expiry > now &&
        sessions_.contains(client)) {
      visit(client, it->second.names, it->second.expiry - now);
    }
  }
}

void LeaseTable::Record(model::InodeId directory, ClientId client,
                        const proto::NameLeases& leases) {
  table_[{directory, client}] = {
      clock_.Now() + milliseconds(leases.remaining_ms()), leases};
  if (!timer_.pending()) timer_.Start(kPruneInterval, [this] { Prune(); });
}

void LeaseTable::Describe(ClientId changer, proto::Grant& grant) const {
  ForOthers(
      grant.inode(), changer,
      [&](ClientId, const proto::NameLeases& names, Duration left) {
        proto::NameLeases& leases = *grant.add_leases() = names;
        leases.set_remaining_ms(std::chrono::ceil<milliseconds>(left).count());
      });
}

Task<> LeaseTable::Revoke(ClientId changer, proto::Names names) {
  proto::Question question;
  *question.mutable_revoke_names() = names;
  std::vector<std::pair<Future<std::optional<proto::Answer>>, Instant>> answers;
  ForOthers(names.directory(), changer,
            [&](ClientId client, const proto::NameLeases&, Duration left) {
              answers.emplace_back(sessions_.at(client)->Ask(question, left),
                                   clock_.Now() + left);
            });
  // A client that cannot be asked may still have a kernel.
  for (auto& [answer, expiry] : answers) {
    if (!co_await answer) co_await Sleep(executor_, expiry - clock_.Now());
  }
}

void LeaseTable::Prune() {
  const Instant now = clock_.Now();
  std::erase_if(table_, [&](const auto& e) { return e.second.expiry <= now; });
  if (!table_.empty()) timer_.Start(kPruneInterval, [this] { Prune(); });
}

}  // namespace covey::mds
