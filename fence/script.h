// A site's own program. docs/fencing.md has its contract.
#pragma once

#include "fence/entry.h"
#include "fence/keys.h"
#include "fence/mechanism.h"

namespace covey::fence {

class ScriptMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "script";

  // Notes in a new entry what its program prints for `compare`.
  static Task<Status> Vet(Equipment& equipment, Entry& entry);

  // `input` has the lines that say who calls.
  ScriptMechanism(Equipment& equipment, Entry entry, std::string input)
      : equipment_(equipment),
        entry_(std::move(entry)),
        input_(std::move(input)) {}

  Task<Status> Prepare() override;
  Task<std::optional<Status>> Test(std::string node) override;
  bool is_device() const override { return true; }
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
  Task<Status> Lift(std::string node) override;
  Duration patience() const override { return TimeoutOf(entry_, 30s); }
  Task<Status> Unjoin(bool last) override;
  void Exit() override;

 private:
  Program ProgramFor(std::string verb, const std::string& more) const;
  // Its output, which is empty if the program does not have that verb.
  Task<StatusOr<std::string>> RunIfKnown(std::string verb,
                                         std::string more = {});
  Task<Status> CheckSame();

  Equipment& equipment_;
  const Entry entry_;
  const std::string input_;
  bool joined_ = false;
};

// The keys that a program keeps, as a coordinator.
class ScriptKeys final : public Keys {
 public:
  static constexpr std::string_view kScheme = "script://";

  ScriptKeys(Equipment& equipment, const std::string& url,
             const std::string& cluster_uuid, uint32_t slot);

  Task<StatusOr<bool>> IsPresent() override { return Ask("has-key", {}); }
  Task<Status> Add() override;
  Task<StatusOr<bool>> Race(Slots losers) override;

 private:
  Task<StatusOr<bool>> Ask(std::string verb, std::string more);

  Equipment& equipment_;
  const std::string path_;
  const std::string input_;
};

}  // namespace covey::fence
