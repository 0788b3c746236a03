#include "fence/script.h"

#include <cerrno>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "base/log.h"
#include "base/refusal.h"

namespace covey::fence {
namespace {

// The settings that are not the program's. Vet adds the last.
constexpr std::string_view kOwnKeys[] = {"path", "timeout", "compared"};
// What Covey itself tells it.
constexpr std::string_view kReservedKeys[] = {"cluster", "self", "node",
                                              "host"};
constexpr size_t kMostComparedBytes = 200;

// Exit codes. No shell or interpreter gives them by accident.
constexpr int kNo = 10;
constexpr int kUnknownVerb = 11;

std::string NodeLine(const std::string& node) {
  return "node=" + Printable(node) + "\n";
}

}  // namespace

Task<Status> ScriptMechanism::Vet(Equipment& equipment, Entry& entry) {
  for (const std::string_view key : kReservedKeys) {
    if (SettingOf(entry, key).empty()) continue;
    co_return Invalid("Covey sets %s itself; choose another key", key);
  }
  const std::string path = SettingOf(entry, "path");
  ScriptMechanism mechanism(equipment, entry, {});
  const auto compared = co_await mechanism.RunIfKnown("compare");
  CO_RETURN_IF_ERROR(Annotate(compared.status(), path));
  if (compared->size() > kMostComparedBytes) {
    co_return Invalid("%s prints more than %d bytes for compare", path,
                      kMostComparedBytes);
  }
  if (!compared->empty()) SetSetting(entry, "compared", *compared);
  co_return OkStatus();
}

Task<Status> ScriptMechanism::Prepare() {
  CO_RETURN_IF_ERROR(co_await CheckSame());
  CO_RETURN_IF_ERROR((co_await RunIfKnown("join")).status());
  joined_ = true;
  co_return OkStatus();
}

Task<std::optional<Status>> ScriptMechanism::Test(std::string node) {
  CO_RETURN_IF_ERROR(co_await CheckSame());
  co_return (co_await RunIfKnown("check", NodeLine(node))).status();
}

Task<StatusOr<Proof>> ScriptMechanism::Fence(const Victim& victim) {
  const std::string more = NodeLine(victim.name()) +
                           "host=" + Printable(victim.record.hostname()) + "\n";
  CO_ASSIGN_OR_RETURN(const ProgramResult result,
                      co_await RunWithSettings(equipment_, entry_, kOwnKeys,
                                               ProgramFor("fence", more)));
  CO_RETURN_IF_ERROR(result.ToStatus());
  co_return Proof{SettingOf(entry_, "path") + " has fenced it"};
}

Task<Status> ScriptMechanism::Lift(std::string node) {
  co_return (co_await RunIfKnown("lift", NodeLine(node))).status();
}

Task<Status> ScriptMechanism::Unjoin(bool /*last*/) {
  if (!joined_) co_return OkStatus();
  CO_RETURN_IF_ERROR((co_await RunIfKnown("unjoin")).status());
  joined_ = false;
  co_return OkStatus();
}

void ScriptMechanism::Exit() {
  if (!std::exchange(joined_, false)) return;
  equipment_.Launch(ProgramFor("exit", LinesOf(entry_, kOwnKeys)));
}

Program ScriptMechanism::ProgramFor(std::string verb,
                                    const std::string& more) const {
  return {.words = {SettingOf(entry_, "path"), std::move(verb)},
          .input = input_ + more,
          .patience = patience()};
}

Task<StatusOr<std::string>> ScriptMechanism::RunIfKnown(std::string verb,
                                                        std::string more) {
  const StatusOr<ProgramResult> result = co_await RunWithSettings(
      equipment_, entry_, kOwnKeys, ProgramFor(verb, more));
  if (result.ok() && result->exit_code == kUnknownVerb) co_return "";
  CO_RETURN_IF_ERROR(Annotate(ExitStatusOf(result), verb));
  co_return std::string(absl::StripAsciiWhitespace(result->output));
}

Task<Status> ScriptMechanism::CheckSame() {
  CO_ASSIGN_OR_RETURN(const std::string ours, co_await RunIfKnown("compare"));
  const std::string theirs = SettingOf(entry_, "compared");
  if (ours == theirs) co_return OkStatus();
  co_return Invalid(
      "%s is '%.200s' here, and '%s' for the cluster; install "
      "the same one, or remove it and add it again",
      SettingOf(entry_, "path"), ours, theirs);
}

ScriptKeys::ScriptKeys(Equipment& equipment, const std::string& url,
                       const std::string& cluster_uuid, uint32_t slot)
    : equipment_(equipment),
      path_(url.substr(kScheme.size())),
      input_(absl::StrFormat("ledger=%s\nkey=%d\n", Printable(cluster_uuid),
                             slot)) {}

Task<Status> ScriptKeys::Add() {
  CO_ASSIGN_OR_RETURN(const bool added, co_await Ask("add-key", {}));
  co_return added ? OkStatus() : PosixError(EIO, "it has not added the key");
}

Task<StatusOr<bool>> ScriptKeys::Race(Slots losers) {
  return Ask("race", "losers=" + absl::StrJoin(losers, " ") + "\n");
}

Task<StatusOr<bool>> ScriptKeys::Ask(std::string verb, std::string more) {
  CO_ASSIGN_OR_RETURN(const ProgramResult result,
                      co_await equipment_.Run(
                          {.words = {path_, verb}, .input = input_ + more}));
  if (result.exit_code == kNo) co_return false;
  CO_RETURN_IF_ERROR(Annotate(result.ToStatus(), verb));
  co_return true;
}

}  // namespace covey::fence
