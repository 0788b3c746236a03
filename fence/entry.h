// One mechanism as the registry has it, with its settings.
#pragma once

#include <span>
#include <string>

#include "fence/equipment.h"
#include "proto/disk.pb.h"

namespace covey::fence {

using Entry = disk::Registry::Mechanism;
using Keywords = std::span<const std::string_view>;

std::string SettingOf(const Entry& entry, std::string_view key,
                      std::string_view otherwise = {});
void SetSetting(Entry& entry, std::string_view key, std::string_view value);
// Its setting "timeout".
Duration TimeoutOf(const Entry& entry, Duration otherwise);

inline const std::string& StepOf(const Entry& entry) {
  return entry.step().empty() ? entry.kind() : entry.step();
}
inline bool Covers(const Entry& entry, std::string_view node) {
  return entry.node().empty() || entry.node() == node;
}

// Whether the value of such a setting must never be shown.
bool IsSecret(std::string_view key);
// Makes a registry fit to be shown.
void HideSecrets(disk::Registry& registry);

// Runs a program with a line KEY=VALUE on its input for each setting that is
// not one of `own`, and then `more`. No error shows a secret.
Task<StatusOr<ProgramResult>> RunWithSettings(Equipment& equipment, Entry entry,
                                              Keywords own, Program more);
std::string LinesOf(const Entry& entry, Keywords own);

}  // namespace covey::fence
