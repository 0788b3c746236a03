#include "node/chain_settings.h"

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <map>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "base/has.h"
#include "base/refusal.h"
#include "base/units.h"
#include "fence/agent.h"
#include "fence/chain.h"
#include "fence/evidence.h"
#include "fence/watchdog.h"
#include "node/options.h"
#include "rpc/address.h"

namespace covey::node {
namespace {

using disk::Registry;
using fence::Entry;
using fence::Kind;
using fence::StepOf;

constexpr std::string_view kManual = fence::ManualMechanism::kKind;
constexpr Duration kLongestTimeout = 10min;

std::string ListOf(const auto& names) {
  return absl::StrJoin(Names(names.begin(), names.end()), ", ");
}

bool IsKey(std::string_view key) {
  return !key.empty() && std::ranges::all_of(key, [](unsigned char c) {
    return absl::ascii_isalnum(c) || c == '_' || c == '-';
  });
}

Status CheckTimeout(const Kind& kind, const std::string& value) {
  ASSIGN_OR_RETURN(const Duration timeout, ParseTime(value));
  const bool is_watchdog = kind.name == fence::WatchdogMechanism::kKind;
  const Duration shortest =
      is_watchdog ? fence::WatchdogMechanism::kShortestTimeout : 100ms;
  if (timeout < shortest || timeout > kLongestTimeout) {
    return Invalid("it must be from %s to %s", FormatTime(shortest),
                   FormatTime(kLongestTimeout));
  }
  if (is_watchdog && timeout % 1s != 0s) return Invalid("use whole seconds");
  return OkStatus();
}

Status CheckValue(const Kind& kind, const std::string& key,
                  const std::string& value) {
  // It becomes one line of a program's input.
  if (value.empty() || std::ranges::any_of(value, absl::ascii_iscntrl)) {
    return Invalid("it is empty, or has a control character");
  }
  if (key == "timeout") return CheckTimeout(kind, value);
  if (!Has(kind.required, key) && !Has(kind.optional, key)) return OkStatus();
  if (key == "address") return rpc::SplitHostPort(value).status();
  const bool is_path =
      key == "agent" ? value.find('/') != value.npos : key != "cookie";
  if (is_path && !value.starts_with('/')) {
    return Invalid("every node needs it, so give the whole path");
  }
  return OkStatus();
}

Status ParseSettings(const Kind& kind, const Names& settings, Entry& entry) {
  std::vector<std::string_view> keys = kind.required;
  keys.insert(keys.end(), kind.optional.begin(), kind.optional.end());
  if (keys.empty() && !settings.empty()) {
    return Invalid("'%s' takes no settings", kind.name);
  }
  for (const std::string& setting : settings) {
    const size_t equals = setting.find('=');
    const std::string key = setting.substr(0, equals);
    if (equals == setting.npos || !IsKey(key)) {
      return Invalid("setting %d is not written as KEY=VALUE",
                     entry.settings_size() + 1);
    }
    if (!kind.takes_any && !Has(keys, key)) {
      return Invalid("'%s' has no setting '%s', only %s", kind.name, key,
                     ListOf(keys));
    }
    if (!fence::SettingOf(entry, key).empty()) {
      return Invalid("'%s' is set twice", key);
    }
    const std::string value = setting.substr(equals + 1);
    RETURN_IF_ERROR(Annotate(CheckValue(kind, key, value), key));
    fence::SetSetting(entry, key, value);
  }
  for (const std::string_view key : kind.required) {
    if (!fence::SettingOf(entry, key).empty()) continue;
    return Invalid("'%s' needs the setting %s=", kind.name, key);
  }
  return OkStatus();
}

// A kind that is not known counts as the strongest, and so stays in place.
ptrdiff_t RankOf(const Entry& entry) {
  const Kind* kind = fence::FindKind(entry.kind());
  return kind == nullptr ? 0 : kind - fence::Kinds().data();
}

bool IsCalled(const Entry& entry, std::string_view name) {
  return entry.kind() == name || StepOf(entry) == name;
}

Status CheckInChain(const std::vector<Entry>& chain, const Names& names) {
  Names steps;
  for (const Entry& entry : chain) {
    if (!Has(steps, StepOf(entry))) steps.push_back(StepOf(entry));
  }
  for (const std::string& name : names) {
    if (std::ranges::count(names, name) > 1) {
      return Invalid("'%s' is named twice", name);
    }
    if (std::ranges::none_of(
            chain, [&](const Entry& entry) { return IsCalled(entry, name); })) {
      return Invalid("the cluster does not fence by '%s', only by %s", name,
                     ListOf(steps));
    }
  }
  return OkStatus();
}

void SetChain(Registry& registry, const std::vector<Entry>& chain) {
  registry.mutable_fencing()->mutable_chain()->Assign(chain.begin(),
                                                      chain.end());
}

}  // namespace

StatusOr<Entry> ParseMechanism(const NewMechanism& mechanism) {
  const Kind* kind = fence::FindKind(mechanism.kind);
  if (kind == nullptr) {
    Names known = {"scsi2"};
    for (const Kind& each : fence::Kinds()) known.emplace_back(each.name);
    return Invalid("this release has no mechanism '%s'; choose from %s",
                   mechanism.kind.substr(0, mechanism.kind.find('=')),
                   ListOf(known));
  }
  if (mechanism.node.empty()) {
    if (kind->nodes == Kind::Nodes::kOne) {
      return Invalid("'%s' is for one node; name it with --node", kind->name);
    }
  } else if (kind->nodes == Kind::Nodes::kAll) {
    return Invalid("'%s' is for all nodes alike; leave out --node", kind->name);
  } else {
    RETURN_IF_ERROR(Annotate(CheckNodeName(mechanism.node), "--node"));
  }
  if (!mechanism.step.empty()) {
    const Kind* namesake = fence::FindKind(mechanism.step);
    if (!kind->has_steps) return Invalid("'%s' takes no --step", kind->name);
    if (!IsKey(mechanism.step) || (namesake && !namesake->has_steps)) {
      return Invalid("a step needs a name of its own, in letters and digits");
    }
  }
  Entry entry;
  entry.set_kind(mechanism.kind);
  entry.set_node(mechanism.node);
  entry.set_step(mechanism.step);
  RETURN_IF_ERROR(ParseSettings(*kind, mechanism.settings, entry));
  // So a node's two feeds must both go off, and its BMC is another way.
  if (entry.step().empty() && entry.kind() == fence::AgentMechanism::kKind) {
    entry.set_step(
        std::filesystem::path(fence::SettingOf(entry, "agent")).filename());
  }
  return entry;
}

Status AddMechanism(Registry& registry, bool reservable, const Entry& entry) {
  std::vector<Entry> chain = fence::EntriesOf(registry, reservable);
  const Kind& kind = *fence::FindKind(entry.kind());
  for (Entry& old : chain) {
    if (old.SerializeAsString() == entry.SerializeAsString()) {
      return Invalid("the cluster fences by '%s' already", StepOf(entry));
    }
    if (!kind.has_steps && old.kind() == entry.kind() &&
        old.node() == entry.node()) {
      old = entry;
      SetChain(registry, chain);
      return OkStatus();
    }
  }
  const auto last = std::find_if(chain.rbegin(), chain.rend(), [&](auto& old) {
    return StepOf(old) == StepOf(entry);
  });
  const auto weaker = std::ranges::find_if(
      chain, [&](const Entry& old) { return RankOf(old) > RankOf(entry); });
  chain.insert(last == chain.rend() ? weaker : last.base(), entry);
  SetChain(registry, chain);
  return OkStatus();
}

Status RemoveMechanisms(Registry& registry, bool reservable, const Names& names,
                        const std::string& node) {
  std::vector<Entry> chain = fence::EntriesOf(registry, reservable);
  RETURN_IF_ERROR(CheckInChain(chain, names));
  if (Has(names, kManual)) {
    return Invalid("'%s' is the last resort, and cannot be removed", kManual);
  }
  for (const std::string& name : names) {
    const size_t removed = std::erase_if(chain, [&](const Entry& entry) {
      return IsCalled(entry, name) && (node.empty() || entry.node() == node);
    });
    if (removed == 0 && !node.empty()) {
      return Invalid("'%s' has no entry for node '%s' alone", name, node);
    }
  }
  SetChain(registry, chain);
  return OkStatus();
}

Status OrderMechanisms(Registry& registry, bool reservable,
                       const Names& names) {
  std::vector<Entry> chain = fence::EntriesOf(registry, reservable);
  RETURN_IF_ERROR(CheckInChain(chain, names));
  if (Has(names, kManual) && names.back() != kManual) {
    return Invalid("'%s' is the last resort, and stays last", kManual);
  }
  Names first = names;
  std::erase(first, kManual);
  std::multimap<ptrdiff_t, Entry> ranked;
  for (const Entry& entry : std::exchange(chain, {})) {
    const auto place = std::ranges::find_if(
        first, [&](const std::string& name) { return IsCalled(entry, name); });
    ranked.emplace(place - first.begin(), entry);
  }
  for (const auto& [rank, entry] : ranked) chain.push_back(entry);
  SetChain(registry, chain);
  return OkStatus();
}

}  // namespace covey::node
