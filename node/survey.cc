#include "node/survey.h"

#include <algorithm>
#include <cerrno>

#include "base/file_identity.h"
#include "node/admin_socket.h"
#include "node/peer.h"
#include "node/roster.h"
#include "rpc/endpoint.h"

namespace covey::node {
namespace {

using disk::SlotRecord;

StatusOr<proto::AdminReply> AskNodeOf(const std::string& path, dev_t device,
                                      const proto::AdminRequest& request) {
  const Path link = MountLink(device);
  std::error_code error;
  if (!is_symlink(link, error)) {
    return PosixError(ENOENT, path + " is not on a Covey mount of a node in " +
                                  link.parent_path().parent_path().string());
  }
  StatusOr<proto::AdminReply> reply = CallAdmin(link, request);
  if (!reply.ok()) return Annotate(reply.status(), path);
  return reply;
}

// None if the target is a disk.
StatusOr<std::optional<proto::NodeStatus>> AskMount(const std::string& target) {
  ASSIGN_OR_RETURN(const FileIdentity info, Identify(target));
  if (!info.is_directory) return std::nullopt;
  proto::AdminRequest request;
  request.mutable_status();
  ASSIGN_OR_RETURN(const auto reply, AskNodeOf(target, info.device, request));
  return reply.status();
}

Task<StatusOr<proto::Report>> AskServer(EventLoop& loop, Roster& roster,
                                        const SlotRecord& server) {
  CO_ASSIGN_OR_RETURN(const rpc::Credentials credentials,
                      CredentialsFrom(roster.disk().registry, "status"));
  rpc::Endpoint endpoint(credentials);
  proto::PeerRequest request;
  request.mutable_prove();
  CO_ASSIGN_OR_RETURN(const Peer::Reached reached,
                      co_await Peer::Reach(loop, endpoint, server, request));
  CO_RETURN_IF_ERROR(co_await roster.Verify(reached.reply.proof()));
  request.mutable_report();
  CO_ASSIGN_OR_RETURN(const auto reply, co_await reached.peer->Call(request));
  co_return reply.report();
}

Task<Status> SurveyNodes(EventLoop& loop, Roster& roster, Survey& survey) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await roster.slots().ReadAll());
  const auto server = std::ranges::max_element(
      records, {},
      [](const SlotRecord& r) { return r.serving() ? r.epoch() : 0; });
  proto::Report report;
  if (server != records.end() && server->serving() &&
      server->state() == SlotRecord::RUNNING) {
    if (auto told = co_await AskServer(loop, roster, *server); told.ok()) {
      report = *std::move(told);
      survey.server = server->name();
      survey.generation = server->epoch();
    } else {
      survey.warnings.push_back("no server answers: " +
                                MessageOf(told.status()));
    }
  }
  survey.mounted_on.assign(report.mounted_on().begin(),
                           report.mounted_on().end());
  for (const std::string& line : report.warnings())
    survey.warnings.push_back(line);

  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const SlotRecord& record = records[slot];
    if (record.state() != SlotRecord::RUNNING) continue;
    std::string state = "stable";
    if (std::ranges::count(report.members(), slot, &proto::Member::slot) == 0) {
      CO_ASSIGN_OR_RETURN(const auto life, co_await roster.Judge(slot, record));
      state = life == Roster::Life::kAlive ? "nascent" : "dead";
    }
    survey.nodes.push_back(
        {record.name(), state, record.hostname(), record.pid(),
         record.addresses().empty() ? "" : record.addresses(0)});
  }
  std::ranges::sort(survey.nodes, {}, &Survey::Node::name);
  co_return OkStatus();
}

Task<Status> SurveyDisk(EventLoop& loop, Survey& survey) {
  CO_ASSIGN_OR_RETURN(const offline::OpenedDisk disk,
                      co_await offline::OpenFormattedDisk(
                          loop, survey.disk_path, offline::Access::kInspect));
  survey.cluster = disk.registry.cluster_name();
  survey.disk_uuid = disk.label.disk_uuid();
  for (const auto& filesystem : disk.registry.filesystems()) {
    survey.filesystem = filesystem.name();
  }
  for (const std::string& line : disk.Damage()) {
    survey.disk_damaged = true;
    survey.warnings.push_back(line + "; the next server mends it");
  }
  Roster roster(loop.runtime(), disk);
  co_return co_await SurveyNodes(loop, roster, survey);
}

}  // namespace

StatusOr<Survey> TakeSurvey(const std::string& target) {
  Survey survey;
  ASSIGN_OR_RETURN(survey.local, AskMount(target));
  survey.disk_path = survey.local ? survey.local->disk() : target;
  EventLoop loop;
  const Status status = loop.RunUntilDone(SurveyDisk(loop, survey));
  if (!survey.local) {
    RETURN_IF_ERROR(status);
    return survey;
  }
  if (!status.ok()) {
    survey.disk_damaged = true;
    survey.warnings.push_back(MessageOf(status));
  }
  for (const std::string& line : survey.local->warnings()) {
    survey.warnings.push_back(line);
  }
  return survey;
}

StatusOr<FileClaims> DescribeFile(const std::string& path) {
  ASSIGN_OR_RETURN(const FileIdentity info, Identify(path));
  proto::AdminRequest request;
  request.mutable_tokens()->set_device(info.device);
  request.mutable_tokens()->set_inode(info.inode);
  ASSIGN_OR_RETURN(const auto reply, AskNodeOf(path, info.device, request));
  return FileClaims{info.inode, reply.description()};
}

Status ConfirmDown(const std::string& target, const std::string& node) {
  ASSIGN_OR_RETURN(const auto local, AskMount(target));
  EventLoop loop;
  ASSIGN_OR_RETURN(
      const offline::OpenedDisk disk,
      loop.RunUntilDone(offline::OpenFormattedDisk(
          loop, local ? local->disk() : target, offline::Access::kNode)));
  Roster roster(loop.runtime(), disk);
  return loop.RunUntilDone(roster.ConfirmDown(node));
}

}  // namespace covey::node
