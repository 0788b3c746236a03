#pragma once

#include <memory>
#include <optional>

#include "cms/membership.h"
#include "corpse/leader.h"
#include "fence/manager.h"
#include "node/cold_start.h"
#include "node/filesystems.h"
#include "node/logins.h"
#include "node/mirror_lane.h"
#include "node/peer.h"
#include "node/scribe.h"
#include "node/seat.h"
#include "node/surroundings.h"
#include "rpc/links.h"

namespace covey::node {

// What outlives a node's incarnations.
struct Lineage {
  const Runtime runtime;
  Site& site;
  Transport& transport;
  const cms::Member self;  // All but its id and its slot.
  cms::Lease& lease;
  Seat& seat;
  Logins& logins;
  VolumeSet& volumes;
  Tenants& tenants;
  Scribe& scribe;
  Signal& changed;  // Whenever anything has that somebody may be waiting for.
  disk::Registry& registry;  // The latest that it has seen.
  // The voters that it last knew of, to call if it is shut out from the disks.
  std::vector<Peer::Sought>& acquaintances;
  ColdStart& cold_start;
  std::function<void()> on_stop;  // An administrator has told it to withdraw.
  Surroundings& surroundings;
};

// One stay of a node in its cluster, from asking to join until it has withdrawn
// or been excluded. It ties membership, fencing and recovery together.
class Incarnation final : private cms::World,
                          private corpse::Leader::World,
                          private Filesystems::Owner,
                          private Mirrors::Owner,
                          private Keepers::Owner,
                          private MirrorLane::Owner,
                          private rpc::Links::Listener {
 public:
  explicit Incarnation(const Lineage& lineage);

  // Why it has ended, once it has. Destroy it then, and Revoke the tenants.
  const std::optional<Status>& end() const { return end_; }
  // Whether it ended without being admitted, and would again.
  bool refused() const { return refused_; }
  void Resign(const Status& why);
  // Moves its servers to other nodes, and leaves. Its end() says how that went.
  // Requires: its clients have left.
  void Withdraw();

  bool member() const { return membership_ && membership_->member(); }
  // Whether it is a member, and no recovery is under way.
  bool stable() const;
  // Why not.
  std::string DescribeWait() const;
  // Whether other nodes would have no server without this one.
  bool needed() const;
  // Whether a failed node is fenced by its keys.
  bool reserves() const { return manager_.reserves(); }
  std::vector<std::string> Warnings() const;

  const Filesystems& filesystems() const { return filesystems_; }
  const Mirrors& mirrors() const { return mirrors_; }
  void OnClientAdded();
  void AskForRecovery() override { participant_.AskForRecovery(); }
  const corpse::Participant& participant() const { return participant_; }
  // Null until it has a slot.
  const cms::Membership* membership() const {
    return membership_ ? &*membership_ : nullptr;
  }

  void Accept(std::string_view service, std::unique_ptr<Channel> channel);
  // EAGAIN if it ends first.
  Future<StatusOr<proto::PeerReply>> Answer(proto::PeerRequest request);

 private:
  using Records = std::vector<disk::SlotRecord>;
  using Reply = StatusOr<proto::PeerReply>;

  Runtime runtime() const { return lineage_.runtime; }
  Instant now() const { return runtime().clock.Now(); }
  Duration timeout() const { return cms::TimeoutOf(lineage_.registry); }
  Home& home() const { return lineage_.site.home(); }
  volume::Health& health() const { return lineage_.site.health(); }
  const cms::View& view() const { return membership_.value().view(); }
  bool leads() const { return membership_ && membership_->leads(); }
  // Whether its slot says so. It writes no heartbeat from then on.
  bool has_left() const {
    return lineage_.seat.record().state() == disk::SlotRecord::LEFT;
  }
  void Configure(const disk::Registry& registry);
  std::unique_ptr<Channel> Dial(const cms::Member& to,
                                std::string_view service);
  std::unique_ptr<Channel> DialOrders(const cms::Member& member,
                                      std::string_view service);
  void AcceptOrders(std::string_view service, uint64_t channel,
                    std::unique_ptr<Channel> connection);
  std::unique_ptr<Channel> DialServer(const corpse::Election& server,
                                      const char* service);
  void Deliver();
  void OnOrderObeyed();
  // Returns whether `done` became true in time.
  Task<bool> WaitFor(absl::FunctionRef<bool()> done, Duration patience);
  Task<Status> StopIo();
  Task<> RunWithdrawal();

  void Send(const cms::Member& to,
            const proto::MemberMessage& message) override;
  void HangUp(cms::MemberId id) override { links_.HangUp(id); }
  void OnView(const cms::View& view) override;
  void OnTestimony(const proto::Testimony& testimony) override;
  void OnEnded(const Status& why) override;
  std::optional<std::string> OnMessage(uint64_t from,
                                       const std::string& bytes) override;
  void OnLost(uint64_t peer, bool refused) override;
  std::unique_ptr<Channel> Connect(const cms::Member& member) override;
  void OnRecovered() override;
  std::unique_ptr<Channel> OpenSession(const corpse::Election& server) override;
  void OnFilesystemsChanged() override;
  std::unique_ptr<Channel> ConnectLane(const cms::Member& member) override;
  void BeforeVolumesChange() override { keepers_.EndTerms(); }
  std::unique_ptr<Channel> CallMaster(const corpse::Election& master) override;
  std::unique_ptr<Channel> CallKeeper(const corpse::Election& keeper) override;

  // In incarnation_join.cc.
  Task<> Join();
  // EAGAIN with the reason, unless it has been refused for good.
  Task<Status> TryToJoin();
  Task<> GatherTestimonies(const disk::Roll& roll, const Records& records,
                           Instant read_at);
  // The key holders that may be alive.
  std::vector<Peer::Sought> FindLiving(const disk::Roll& roll,
                                       const Records& records, Instant read_at);
  Task<Status> FindDisks(bool to_form);
  Task<Status> Knock();
  Task<Status> ClearOwnSlot();
  Task<Status> TakeOver(const disk::Roll& roll, const Records& records,
                        Instant read_at);
  Task<Status> CheckQuorum(const cms::View& view, const Records& records,
                           Instant read_at);
  Task<> FindClients(cms::View& view, const Records& records);
  cms::Member Candidate();
  void MakeMembership();

  // In incarnation_lifting.cc.
  void NoteAcquaintances(const cms::View& view);
  Status CheckNameIsOurs(const Records& records) const;
  Task<> SeekLifting();
  Task<Status> AskToBeLifted();
  Task<Reply> OnLiftRequest(const proto::PeerRequest::Lift& lift);
  Task<Status> Lift(const std::string& name);

  // In incarnation_fencing.cc.
  Task<StatusOr<bool>> Race(uint32_t device, cms::Slots losers) override;
  Task<StatusOr<disk::Roll>> ReadRoll() override;
  Task<StatusOr<disk::Roll>> Decide(disk::Roll next) override;
  Task<Duration> FenceOutcasts() override;
  Task<> SecureDisks() override;
  Task<> NoteOldLeases();
  Task<Status> FenceOutcast(uint32_t slot);
  Task<> TakeCharge();
  Task<> WitnessOutcast(uint32_t slot, uint64_t generation);
  Task<> KeepEnrolled();
  Task<Status> Enroll(uint32_t slot, bool alone);
  Task<Status> HeedLostKeys();
  Task<Status> TakeSeat();
  Task<Status> RecordAdmission();
  Task<Status> ConfirmStanding();
  Task<Status> Unjoin(bool alone);
  Task<> Beat();
  // Resigns if a reservation has refused a write.
  Status Heed(Status status);

  // In incarnation_faults.cc.
  Task<> JudgeDisks();
  Task<> Try(volume::Faults faults);
  // Whether the other home disks answer, but for those that it adds to
  // `faults`.
  Task<bool> ProbeOthers(volume::Faults& faults);
  Task<bool> WinConsent(volume::Faults faults);
  Status Consent(const proto::PeerRequest::Drop& drop);
  Task<proto::Sight> Probe(disk::Registry::Disk listed);
  Task<Reply> LookAtDisks();
  Task<Reply> ListDisks();

  // In incarnation_registry.cc.
  using Edit = std::function<Status(disk::Registry&)>;
  Task<Status> Reconfigure(disk::Registry registry);
  Task<StatusOr<uint64_t>> Amend(Edit edit, bool prepare);
  Task<Status> CheckChange(const disk::Registry& old,
                           const disk::Registry& registry);
  Task<Status> PrepareAll(disk::Registry registry);
  Task<Status> Prepare(const proto::PeerRequest::Prepare& prepare);
  Task<Status> Record(proto::Swept swept) override;
  Task<Status> OnSwept(proto::Swept swept);
  Task<> RecordFailures();
  Task<> TendDisks();
  Task<Status> Promote(volume::Uuids returning);
  Task<Status> Recall(disk::Registry::Disk failed);

  // In incarnation_commands.cc.
  Task<> AnswerInto(proto::PeerRequest request, Promise<Reply> reply);
  Task<Reply> Serve(const proto::PeerRequest& request);
  Task<Reply> Prove();
  Task<Reply> Admit(const proto::PeerRequest::Join& join);
  Task<Reply> CallMember(cms::Member member, proto::PeerRequest request,
                         Duration patience);
  // It has that member prove nothing, and so needs no disk.
  Task<Reply> CallDirectly(cms::Member member, proto::PeerRequest request,
                           Duration patience);
  Task<Reply> Administer(proto::Command command);
  Task<Status> Lead(const proto::Command& command);
  Task<Status> Relocate(const proto::Command::Relocate& relocate);
  Task<Status> Dismiss(const std::string& name, bool orderly);
  Task<Status> Remove(const std::string& name);
  Task<Status> WaitUntilStable();

  // In incarnation_snapshots.cc.
  Task<Reply> LeadSnapshots(const proto::Command::Snapshots& command);
  Task<Status> AskToGrow(uint32_t filesystem, uint64_t beyond_bytes) override;
  Task<Status> GrowRepository(uint32_t filesystem, uint64_t beyond_bytes);

  // In incarnation_events.cc.
  disk::Event NewEvent(
      disk::Event::Kind kind, std::string node, std::string detail,
      std::span<const corpse::Leader::Timing> phases = {}) const;
  void NoteComingsAndGoings(const cms::View& view);
  void NoteFenced(uint32_t slot, const fence::Proof& proof);
  void NoteRecovered();

  // In incarnation_report.cc.
  // The members that only an administrator could fence.
  std::vector<std::string> Unprotected() const;
  proto::Report Describe() const;
  const char* StateOf(const cms::Member& member) const;
  void DescribeFilesystems(proto::Report& report) const;
  Task<Reply> DescribeCluster();

  // In incarnation_checks.cc.
  Task<Reply> TestFencing();
  Task<Reply> TestMechanisms();
  Task<Reply> CheckArchive(disk::Registry::Filesystem filesystem);

  const Lineage& lineage_;
  const cms::MemberId id_;
  const Instant born_;
  std::optional<Status> end_;
  bool refused_ = false;
  bool withdrawing_ = false;

  // While it is nascent.
  std::string join_wait_ = "it is looking for the other nodes";
  std::unique_ptr<Peer> sponsor_;  // The member that it asks.
  cms::MemberId sponsor_id_ = 0;
  std::vector<proto::Testimony> testimonies_;
  fence::Pulses pulses_;
  uint64_t losses_seen_ = 0;
  bool found_none_alive_ = false;
  // If it has formed the cluster: those that had keys before.
  std::optional<cms::Slots> old_holders_;
  bool forks_ = false;  // And the disks that it lacked may have been later.

  bool admitted_ = false;
  // Its keys are on the disks, and its slot says that it may write.
  bool seated_ = false;
  uint64_t enrolled_registry_ = 0;
  uint64_t delivered_ = 0;  // The last generation that recovery has had.
  bool in_charge_ = false;
  bool old_leases_over_ = false;
  Instant hold_until_;
  Status disk_trouble_;
  Signal new_view_;
  Signal may_be_lifted_;
  SharedMutex registry_lock_;
  SharedMutex claiming_;
  std::map<cms::MemberId, uint32_t> claimed_;  // Slots, for candidates.

  cms::MemberId proven_leader_ = 0;  // The last under which it was stable.
  volume::Faults promised_;          // The disks that it has agreed to lose.
  std::map<std::string, std::string> absences_;  // Why failed disks stay out.

  std::vector<disk::Event> unrecorded_;  // Until it may write.
  std::map<uint32_t, std::string>
      failed_;  // By slot, until recovery has ended.

  fence::Manager manager_;
  rpc::Links links_;
  std::optional<cms::Membership> membership_;
  corpse::NameService names_;
  Filesystems filesystems_;
  PlainVolumes plain_volumes_;
  Mirrors mirrors_;
  Keepers keepers_;
  kore::Relocator relocator_;
  rpc::Resumer resumer_;
  corpse::Participant participant_;
  MirrorLane lane_;
  std::optional<corpse::Leader> leader_;
  // Dialers outlive it.
  const std::shared_ptr<Incarnation*> alive_ =
      std::make_shared<Incarnation*>(this);
  Scope witnesses_;
  Scope scope_;
};

}  // namespace covey::node
