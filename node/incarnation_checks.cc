// The part of Incarnation that tries out fencing, and the way to an archive.

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/has.h"
#include "node/incarnation.h"

namespace covey::node {
namespace {

constexpr Duration kTestPatience = 4min;
constexpr Duration kArchivePatience = 15s;

void AddCheck(proto::PeerReply& reply, std::string subject,
              std::string trouble) {
  proto::Check& check = *reply.add_checks();
  check.set_subject(std::move(subject));
  check.set_trouble(std::move(trouble));
}

}  // namespace

Task<Incarnation::Reply> Incarnation::TestFencing() {
  proto::PeerReply reply;
  AddCheck(reply, "the mechanisms " + absl::StrJoin(manager_.chain(), ", "),
           MessageOf(co_await manager_.Check()));
  CO_ASSIGN_OR_RETURN(const proto::PeerReply described,
                      co_await DescribeCluster());
  const proto::Report& report = described.report();
  const auto devices = cms::DevicesOf(report.view().registry());
  for (int i = 0; i < report.devices_size(); i++) {
    AddCheck(reply, "quorum device " + cms::NameOf(devices.at(i)),
             report.devices(i).trouble());
  }
  const std::vector<std::string> unprotected = Unprotected();
  for (const proto::Report::Node& node : report.nodes()) {
    const std::string name = absl::StrFormat("node '%s'", node.member().name());
    AddCheck(
        reply, name,
        Has(unprotected, name) ? "only the manual mechanism can fence it" : "");
  }
  // Any voter may be the one that has to fence.
  Scope scope(runtime().executor);
  std::vector<std::pair<std::string, Future<Reply>>> calls;
  proto::PeerRequest request;
  request.mutable_check();
  for (const proto::Report::Node& node : report.nodes()) {
    if (!node.member().server_capable()) continue;
    calls.emplace_back(
        node.member().name(),
        Start(scope, CallMember(node.member(), request, kTestPatience)));
  }
  for (auto& [name, call] : calls) {
    const Reply told = co_await call;
    if (told.ok()) {
      reply.mutable_checks()->MergeFrom(told->checks());
    } else {
      AddCheck(reply, absl::StrFormat("the checks of node '%s'", name),
               MessageOf(told.status()));
    }
  }
  co_return reply;
}

Task<Incarnation::Reply> Incarnation::CheckArchive(
    disk::Registry::Filesystem filesystem) {
  std::set<std::string> names(filesystem.servers().begin(),
                              filesystem.servers().end());
  for (const cms::View::Voter& voter : view().voters()) {
    if (filesystem.servers().empty()) names.insert(voter.name());
  }
  proto::PeerRequest request;
  *request.mutable_reach_archive() = filesystem.hsm();
  proto::PeerReply reply;
  for (const std::string& name : names) {
    const cms::Member* member = cms::FindMemberNamed(view(), name);
    if (member != nullptr && !member->server_capable()) continue;
    Reply told = PosixError(ENOENT, "it is not running");
    if (member != nullptr)
      told = co_await CallMember(*member, request, kArchivePatience);
    AddCheck(reply, name,
             told.ok() ? told->refusal().message() : MessageOf(told.status()));
  }
  co_return reply;
}

Task<Incarnation::Reply> Incarnation::TestMechanisms() {
  if (!member()) co_return PosixError(EAGAIN, DescribeWait());
  fence::Names members;
  for (const cms::Member& member : view().members()) {
    members.insert(member.name());
  }
  proto::PeerReply reply;
  for (const auto& [subject, status] : co_await manager_.Test(members)) {
    AddCheck(reply, subject, MessageOf(status));
  }
  co_return reply;
}

}  // namespace covey::node
