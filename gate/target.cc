// Shuts initiators out of a target of tgtd.
#include <algorithm>
#include <cerrno>
#include <set>

#include "absl/strings/str_split.h"
#include "base/future.h"
#include "base/program.h"
#include "gate/resource.h"

namespace covey::gate {
namespace {

constexpr Duration kDrainInterval = 50ms;
constexpr int kMostDrainRounds = 60s / kDrainInterval;

struct Connection {
  std::string session;
  std::string id;
  std::string initiator = {};
};

// One target, as tgtadm shows it.
struct TargetState {
  bool found = false;
  std::set<std::string> bound;
  std::map<std::string, bool> read_only;  // By LUN.
};

std::vector<Words> LinesOf(const std::string& text) {
  std::vector<Words> lines;
  for (const auto line : absl::StrSplit(text, '\n', absl::SkipWhitespace())) {
    lines.push_back(absl::StrSplit(line, ' ', absl::SkipEmpty()));
    lines.back().resize(std::max<size_t>(lines.back().size(), 2));
  }
  return lines;
}

TargetState ParseTarget(const std::string& text, int64_t id) {
  TargetState state;
  bool ours = false;
  bool in_list = false;
  std::string lun;
  for (const Words& line : LinesOf(text)) {
    if (line[0] == "Target" && line[1].ends_with(':')) {
      ours = line[1] == std::to_string(id) + ":";
      state.found |= ours;
      in_list = false;
    } else if (!ours) {
      continue;
    } else if (in_list) {
      state.bound.insert(line[0]);
    } else if (line[0] == "ACL") {
      in_list = true;
    } else if (line[0] == "LUN:") {
      lun = line[1];
    } else if (line[0] == "Readonly:" && lun != "0") {
      state.read_only[lun] = line[1] == "Yes";
    }
  }
  return state;
}

std::vector<Connection> ParseConnections(const std::string& text) {
  std::vector<Connection> connections;
  std::string session;
  for (const Words& line : LinesOf(text)) {
    if (line[0] == "Session:") session = line[1];
    if (line[0] == "Connection:") connections.push_back({session, line[1]});
    if (line[0] == "Initiator:" && !connections.empty()) {
      connections.back().initiator = line[1];
    }
  }
  return connections;
}

class Target final : public Resource {
 public:
  Target(Executor& executor, TargetConfig config)
      : executor_(executor), config_(std::move(config)) {}

  // tgt can protect a LUN only from all at once. So while any node writes, one
  // that may only read is shut out.
  Task<Status> Apply(Rights rights) override {
    Access best = grits::NONE;
    for (const auto& [node, access] : rights) best = std::max(best, access);
    std::set<std::string> denied;
    for (const auto& [node, initiator] : config_.initiators) {
      if (best == grits::NONE || AccessIn(rights, node) != best) {
        denied.insert(initiator);
      }
    }
    CO_ASSIGN_OR_RETURN(const TargetState state, co_await Read());
    if (best == grits::READ) CO_RETURN_IF_ERROR(co_await Protect(state, true));
    for (const std::string& initiator : denied) {
      if (!state.bound.contains(initiator)) continue;
      CO_RETURN_IF_ERROR(co_await Bind("unbind", initiator));
    }
    CO_RETURN_IF_ERROR(co_await Disconnect(denied));
    if (best == grits::WRITE)
      CO_RETURN_IF_ERROR(co_await Protect(state, false));
    for (const auto& [node, initiator] : config_.initiators) {
      if (denied.contains(initiator) || state.bound.contains(initiator))
        continue;
      CO_RETURN_IF_ERROR(co_await Bind("bind", initiator));
    }
    co_return OkStatus();
  }

  Task<Status> Check() override { co_return (co_await Read()).status(); }

 private:
  Task<StatusOr<std::string>> Admin(Words words) {
    Program program = {.words = {"tgtadm", "--lld=iscsi"}};
    program.words.insert(program.words.end(), words.begin(), words.end());
    if (!config_.socket.empty()) {
      program.environment = {"TGT_IPC_SOCKET=" + config_.socket};
    }
    return OutputOf(executor_, std::move(program));
  }
  std::string Tid() const { return "--tid=" + std::to_string(config_.id); }

  Task<StatusOr<TargetState>> Read() {
    CO_ASSIGN_OR_RETURN(const std::string text,
                        co_await Admin({"--mode=target", "--op=show"}));
    TargetState state = ParseTarget(text, config_.id);
    const std::string name = "target " + std::to_string(config_.id);
    if (!state.found) co_return PosixError(ENXIO, "tgtd has no " + name);
    for (const std::string& entry : state.bound) {
      if (entry.starts_with("iqn.") || entry.starts_with("eui.") ||
          entry.starts_with("naa.")) {
        continue;
      }
      co_return PosixError(
          EPERM, name + " is bound to " + entry +
                     ", which would let a fenced node in; unbind that");
    }
    co_return state;
  }

  Task<Status> Bind(std::string verb, std::string initiator) {
    co_return (co_await Admin({"--mode=target", "--op=" + verb, Tid(),
                               "--initiator-name=" + initiator}))
        .status();
  }

  Task<Status> Protect(const TargetState& state, bool read_only) {
    for (const auto& [lun, is_read_only] : state.read_only) {
      if (is_read_only == read_only) continue;
      CO_RETURN_IF_ERROR(
          (co_await Admin(
               {"--mode=logicalunit", "--op=update", Tid(), "--lun=" + lun,
                read_only ? "--params=readonly=1" : "--params=readonly=0"}))
              .status());
    }
    co_return OkStatus();
  }

  // Unbinding stops only new logins. A connection that has been closed stays
  // listed until the writes that it had queued have landed.
  Task<Status> Disconnect(const std::set<std::string>& initiators) {
    std::set<std::pair<std::string, std::string>> closed;
    for (int round = 0; round < kMostDrainRounds; round++) {
      CO_ASSIGN_OR_RETURN(const std::string text,
                          co_await Admin({"--mode=conn", "--op=show", Tid()}));
      bool any = false;
      for (const auto& [session, id, initiator] : ParseConnections(text)) {
        if (!initiators.contains(initiator)) continue;
        any = true;
        if (closed.contains({session, id})) continue;
        // It may have gone by itself.
        const auto deleted =
            co_await Admin({"--mode=conn", "--op=delete", Tid(),
                            "--sid=" + session, "--cid=" + id});
        if (deleted.ok()) closed.emplace(session, id);
      }
      if (!any) co_return OkStatus();
      co_await Sleep(executor_, kDrainInterval);
    }
    co_return PosixError(ETIMEDOUT, "tgtd still has a denied node's commands");
  }

  Executor& executor_;
  const TargetConfig config_;
};

}  // namespace

std::unique_ptr<Resource> NewTarget(Executor& executor, TargetConfig config) {
  return std::make_unique<Target>(executor, std::move(config));
}

}  // namespace covey::gate
