#include "fence/manager.h"

#include <algorithm>
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_join.h"
#include "base/deadline.h"
#include "base/log.h"
#include "fence/evidence.h"

namespace covey::fence {
namespace {

constexpr Duration kFirstRetry = 2ms;
constexpr Duration kLastRetry = 100ms;

// What the chain calls StoppedMechanism, which has no name.
const std::string kStopped;

bool Has(const std::vector<std::string>& chain, std::string_view kind) {
  return std::ranges::find(chain, kind) != chain.end();
}

}  // namespace

std::vector<std::string> KnownMechanisms() {
  return {std::string(ReservationMechanism::kKind),
          std::string(ProcessMechanism::kKind),
          std::string(LeaseMechanism::kKind),
          std::string(ManualMechanism::kKind)};
}

std::vector<std::string> ChainOf(const disk::Registry& registry,
                                 bool reservable) {
  std::vector<std::string> chain;
  for (const auto& mechanism : registry.fencing().chain()) {
    chain.push_back(mechanism.kind());
  }
  if (registry.has_fencing()) return chain;
  if (reservable) chain.emplace_back(ReservationMechanism::kKind);
  chain.emplace_back(ProcessMechanism::kKind);
  chain.emplace_back(ManualMechanism::kKind);
  return chain;
}

Manager::Manager(Runtime runtime, Host& host, const disk::Registry& registry,
                 const cms::Lease& lease, const std::string& node)
    : runtime_(runtime),
      host_(host),
      reservation_(host, registry_),
      devices_(runtime, host, registry_, lease, node),
      pulses_(runtime.clock) {
  others_[kStopped] = std::make_unique<StoppedMechanism>(host);
  others_[std::string(ProcessMechanism::kKind)] =
      std::make_unique<ProcessMechanism>(host, /*may_kill=*/true);
  others_[std::string(LeaseMechanism::kKind)] =
      std::make_unique<LeaseMechanism>();
  others_[std::string(ManualMechanism::kKind)] =
      std::make_unique<ManualMechanism>();
  Configure(registry);
}

Manager::~Manager() {
  devices_.Exit();
  for (const Link& link : Links()) link.mechanism->Exit();
}

void Manager::Configure(const disk::Registry& registry) {
  if (registry.generation() <= registry_.generation()) return;
  registry_ = registry;
  chain_ = ChainOf(registry_, host_.home().reservations() != nullptr);
  devices_.set_reserved(reserves());
  devices_.Wake();
}

bool Manager::reserves() const {
  return Has(chain_, ReservationMechanism::kKind);
}

std::string Manager::Compare() {
  std::vector<std::string> kinds;
  for (const Link& link : Links()) {
    std::string kind = link.mechanism->Compare();
    if (!kind.empty()) kinds.push_back(std::move(kind));
  }
  return kinds.empty() ? "no device" : absl::StrJoin(kinds, ", ");
}

Task<Status> Manager::Join(uint32_t slot, bool alone) {
  for (const Link& link : Links()) {
    CO_RETURN_IF_ERROR(co_await link.mechanism->Join(slot, alone));
  }
  co_return OkStatus();
}

Task<Status> Manager::Check() {
  Status status;
  for (const Link& link : Links())
    status.Update(co_await link.mechanism->Check());
  co_return status;
}

Task<StatusOr<bool>> Manager::Race(uint32_t device, Slots losers) {
  std::vector<Link> links = Links();
  links.push_back({.mechanism = &devices_});
  for (const Link& link : links) {
    if (auto result = co_await link.mechanism->Race(device, losers)) {
      co_return *std::move(result);
    }
  }
  co_return PosixError(ENODEV, "there is no such quorum device");
}

Task<Status> Manager::Unjoin() {
  Status status;
  for (const Link& link : Links()) {
    status.Update(co_await link.mechanism->Unjoin());
  }
  co_return status;
}

Task<Proof> Manager::Fence(uint32_t slot) {
  const absl::Cleanup forget = [this, slot] { waits_.erase(slot); };
  for (Duration pause = kFirstRetry;;
       pause = std::min(pause * 5 / 4, kLastRetry)) {
    const StatusOr<Proof> proof = co_await TryChain(slot);
    if (proof.ok()) co_return *proof;
    waits_[slot] = MessageOf(proof.status());
    co_await Sleep(runtime_.executor, pause);
  }
}

Task<bool> Manager::Witness(uint32_t slot, SlotRecord record, Instant read_at,
                            bool may_kill) {
  const Victim victim = Describe(slot, std::move(record), read_at, may_kill);
  ProcessMechanism process(host_,
                           may_kill && Has(chain_, ProcessMechanism::kKind));
  co_return (co_await others_.at(kStopped)->Fence(victim)).ok() ||
      (co_await process.Fence(victim)).ok();
}

void Manager::OnTestimony(const proto::Testimony& testimony) {
  testified_.emplace(testimony.slot(), testimony.admitted());
}

// A node that has left must still lose its key, so a reservation has its turn
// before the node's own word.
std::vector<Manager::Link> Manager::Links() {
  std::vector<Link> links;
  const Link stopped = {kStopped, others_.at(kStopped).get()};
  if (!reserves()) links.push_back(stopped);
  for (const std::string& kind : chain_) {
    if (kind == ReservationMechanism::kKind) {
      links.push_back({kind, &reservation_});
      links.push_back(stopped);
    } else if (const auto it = others_.find(kind); it != others_.end()) {
      links.push_back({kind, it->second.get()});
    }
  }
  return links;
}

Victim Manager::Describe(uint32_t slot, SlotRecord record, Instant read_at,
                         bool pursuing) {
  const Instant since =
      pursuing ? pursued_since_.try_emplace({slot, record.admitted()}, read_at)
                     .first->second
               : read_at;
  const Duration silence = pulses_.Silence(slot, record, read_at);
  return {slot, std::move(record), silence, read_at - since,
          cms::TimeoutOf(registry_)};
}

Task<StatusOr<Proof>> Manager::TryChain(uint32_t slot) {
  const Instant began = runtime_.clock.Now();
  CO_ASSIGN_OR_RETURN(SlotRecord record, co_await host_.home().ReadSlot(slot));
  const Victim victim =
      Describe(slot, std::move(record), began, /*pursuing=*/true);
  const std::string name = NameOf(victim.record, slot);
  std::vector<std::string> reasons;
  for (const Link& link : Links()) {
    // That it has stopped says nothing of the writes that a target has queued.
    if (link.kind == kStopped && reserves() && MayWrite(victim.record))
      continue;
    StatusOr<Proof> proof = co_await Within<StatusOr<Proof>>(
        runtime_.executor, link.mechanism->patience(),
        link.mechanism->Fence(victim), PosixError(ETIMEDOUT, "it timed out"));
    if (!proof.ok() && link.kind == kStopped &&
        testified_.contains({slot, victim.record.admitted()})) {
      proof = Proof{"a node on its host has seen it end", true};
    }
    if (proof.ok()) {
      if (victim.record.state() != SlotRecord::UNUSED) {
        LogInfo("node %s cannot write: %s", name, proof->how);
      }
      co_return proof;
    }
    if (link.kind != kStopped && link.kind != ManualMechanism::kKind) {
      reasons.push_back(link.kind + ": " + MessageOf(proof.status()));
    }
  }
  co_return PosixError(
      EAGAIN, absl::StrFormat(
                  "recovery waits for proof that node '%1$s' on host "
                  "'%2$s' cannot write (%3$s); mount there again, or switch "
                  "that host off and run: covey fence confirm-down %4$s %1$s",
                  name, victim.record.hostname(),
                  reasons.empty() ? "no mechanism can give it"
                                  : absl::StrJoin(reasons, "; "),
                  host_.home().name()));
}

}  // namespace covey::fence
