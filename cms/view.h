// Questions about a membership, and about the roll that records it on the disk.
#pragma once

#include <set>
#include <string>
#include <string_view>

#include "base/runtime.h"
#include "proto/membership.pb.h"

namespace covey::cms {

using proto::Member;
using proto::View;
using MemberId = uint64_t;
// Nodes, by their slots.
using Slots = std::set<uint32_t>;

constexpr int kMaxVoters = 16;
constexpr Duration kDefaultHeartbeatTimeout = 3s;

// Why a node has left, if it did so in order.
constexpr char kWithdrew[] = "it withdrew in order";

// How long a node may be silent.
Duration TimeoutOf(const disk::Registry& registry);
constexpr Duration IntervalFor(Duration timeout) { return timeout / 6; }
// What may be relied on of a time that another node measures: clocks may differ
// in speed by up to a tenth.
constexpr Duration AllowForDrift(Duration time) { return time * 9 / 10; }

// Each gives null if there is none.
const Member* LeaderOf(const View& view);
const Member* FindMember(const View& view, MemberId id);
const Member* FindMemberNamed(const View& view, std::string_view name);
const Member* FindMemberIn(const View& view, uint32_t slot);

std::set<MemberId> MemberIds(const View& view);
// The server-capable members.
Slots PresentVoters(const View& view);
// What a client-only node, or one that is not a member, is told of `view`.
View Abridge(const View& view);

proto::Decision DecisionOf(const View& view);
disk::Roll RollOf(const View& view);
Slots WritersOf(const disk::Roll& roll);

}  // namespace covey::cms
