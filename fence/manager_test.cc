// What the manager does with devices, and a feeder with its watchdog. The real
// ones are in tests/cluster/.
#include "fence/manager.h"

#include "fence/watchdog.h"
#include "tests/support/fake_equipment.h"
#include "tests/support/matchers.h"
#include "tests/support/sim_runtime.h"
#include "tests/support/text_proto.h"

namespace covey::fence {
namespace {

using testing::FailsSaying;
using testing::FailsWith;
using testing::FromText;

// A disk that is only read, and in whose one slot node b has failed.
class FakeHost final : public Host, private SharedDisk {
 public:
  SharedDisk& home() override { return *this; }
  Task<StatusOr<SharedDisk*>> Open(disk::Registry::Disk) override {
    co_return &home();
  }
  const SlotRecord& identity() const override { return record; }
  Fate FateOf(uint32_t, const SlotRecord&) override { return Fate::kUnknown; }
  Status Kill(const SlotRecord&) override { return Unused(); }
  Equipment& equipment() override { return programs; }

  testing::FakeEquipment programs;
  SlotRecord record = FromText<SlotRecord>(
      "state: RUNNING name: 'b' hostname: 'b' admitted: 2");
  StatusOr<Roll> roll = FromText<Roll>("generation: 3 stamp: 33");

 private:
  static Status Unused() { return PosixError(ENOSYS); }
  const std::string& name() const override { return record.name(); }
  disk::Reservations* reservations() override { return nullptr; }
  disk::Login* login() override { return nullptr; }
  Task<StatusOr<std::vector<SlotRecord>>> ReadSlots() override {
    co_return std::vector{record};
  }
  Task<StatusOr<SlotRecord>> ReadSlot(uint32_t) override { co_return record; }
  Task<Status> WriteSlot(uint32_t, SlotRecord, bool) override {
    co_return Unused();
  }
  Task<StatusOr<uint32_t>> ClaimSlot() override { co_return Unused(); }
  Status TakeSlot(uint32_t) override { return Unused(); }
  Task<StatusOr<Roll>> PeekRoll() override { co_return roll; }
  Task<StatusOr<Roll>> ReadRoll() override { co_return roll; }
  Task<StatusOr<Roll>> UpdateRoll(absl::AnyInvocable<void(Roll&)>) override {
    co_return Unused();
  }
};

// Node a's, in slot 1.
struct FakeRecord final : OwnRecord {
  std::optional<uint32_t> slot() const override { return 1; }
  void set_aims(uint64_t value) override { aims = value; }
  Task<Status> Beat() override {
    aims_on_disk = aims;
    on_beat();
    co_return OkStatus();
  }

  uint64_t aims = 0;
  uint64_t aims_on_disk = 0;
  std::function<void()> on_beat = [] {};
};

class ManagerTest : public ::testing::Test {
 protected:
  ManagerTest() {
    host_.programs.run = [this](const Program& program) {
      const std::string& agent = program.words.at(0);
      const std::string action =
          program.input.substr(program.input.find("action="));
      calls_ += agent + " " + action;
      return ProgramResult{.exit_code = agent == broken_ ? 1 : 0};
    };
  }

  // Node b has two feeds or ports, in one step.
  Manager& Lead(const std::string& cuts, const std::string& members = "") {
    auto view = FromText<cms::View>(
        "generation: 3 stamp: 33 members { name: 'a' }" + members);
    disk::Registry& registry = *view.mutable_registry();
    registry.set_generation(1);
    for (const char* agent : {"left", "right"}) {
      Entry& entry = *registry.mutable_fencing()->add_chain() =
          FromText<Entry>("kind: 'agent' node: 'b'");
      SetSetting(entry, "agent", agent);
      SetSetting(entry, "cuts", cuts);
      SetSetting(entry, "offers", offers_);
      if (cuts == "power") SetSetting(entry, "action", "reboot");
    }
    manager_.emplace(sim_.runtime(), host_, own_, registry, lease_, "a");
    manager_->mandate().Lead(view);
    return *manager_;
  }
  StatusOr<Proof> TryChain() {
    return sim_.RunUntilDone(manager_->TryChain(0));
  }

  testing::SimRuntime sim_;
  cms::Lease lease_{sim_};
  FakeHost host_;
  FakeRecord own_;
  std::string offers_ = "on";
  std::string calls_;
  std::string broken_;
  std::optional<Manager> manager_;
};

TEST_F(ManagerTest, PowerComesBackOnlyOnceBothFeedsHaveBeenOff) {
  Lead("power");
  broken_ = "right";
  EXPECT_THAT(TryChain(), FailsSaying("exited with 1"));
  EXPECT_TRUE(host_.programs.launched.empty());
  broken_.clear();
  sim_.RunFor(1s);
  EXPECT_TRUE(TryChain().value().stopped);
  ASSERT_EQ(host_.programs.launched.size(), 2);
  EXPECT_EQ(host_.programs.launched[0].input, "action=on\n");
}

TEST_F(ManagerTest, ALeaderThatHasBeenReplacedSwitchesNothing) {
  Manager& manager = Lead("port");
  host_.roll = FromText<Roll>("generation: 4 stamp: 44");
  EXPECT_THAT(TryChain(), FailsSaying("a later membership"));
  EXPECT_THAT(sim_.RunUntilDone(manager.Lift("b", "/b", 3)), FailsWith(ESTALE));
  EXPECT_EQ(calls_, "");
}

TEST_F(ManagerTest, NorDoesOneThatIsReplacedWhileItAsksTheDevice) {
  offers_ = "status";
  Lead("port");
  host_.programs.run = [&, run = host_.programs.run](const Program& program) {
    host_.roll = FromText<Roll>("generation: 4 stamp: 44");
    return run(program);
  };
  EXPECT_THAT(TryChain(), FailsSaying("a later membership"));
  EXPECT_EQ(calls_, "left action=status\nright action=status\n");
}

TEST_F(ManagerTest, ItsAimIsOnTheDiskBeforeItLooksAtTheRollAndUntilItHasShot) {
  Lead("power");
  host_.programs.run = [&, run = host_.programs.run](const Program& program) {
    EXPECT_EQ(own_.aims_on_disk, AimAt(0));
    EXPECT_EQ(own_.aims, AimAt(0));
    return run(program);
  };
  EXPECT_OK(TryChain().status());
  EXPECT_EQ(own_.aims, 0);
  calls_.clear();
  own_.on_beat = [&] { host_.roll = FromText<Roll>("stamp: 44"); };
  EXPECT_THAT(TryChain(), FailsSaying("a later membership"));
  EXPECT_EQ(calls_, "");
}

TEST_F(ManagerTest, ANodeThatWasPausedWithThisOneInItsSightsIsNotShot) {
  Lead("power");
  host_.record.set_aims(AimAt(1));
  EXPECT_THAT(TryChain(), FailsSaying("about to switch this node off"));
  EXPECT_EQ(calls_, "");
  host_.record.set_aims(AimAt(2));
  EXPECT_OK(TryChain().status());
}

TEST_F(ManagerTest, AnOldSlotDoesNotGetTheMemberOfThatNameSwitchedOff) {
  Lead("power", "members { name: 'b' }");
  EXPECT_FALSE(TryChain().ok());
  EXPECT_EQ(calls_, "");
}

TEST_F(ManagerTest, OnlyItsOwnHostInThisGenerationHasAPortOpened) {
  Manager& manager = Lead("port");
  EXPECT_THAT(sim_.RunUntilDone(manager.Lift("b", "/b", 2)), FailsWith(ESTALE));
  EXPECT_THAT(sim_.RunUntilDone(manager.Lift("b", "another/b", 3)),
              FailsWith(EBUSY));
  EXPECT_EQ(calls_, "");
  EXPECT_OK(sim_.RunUntilDone(manager.Lift("b", "/b", 3)));
  EXPECT_EQ(calls_, "left action=on\nright action=on\n");
}

TEST_F(ManagerTest,
       WithoutTheDiskOnlyALeaseSinceTheGateStartedConfirmsAQuorum) {
  Mandate& mandate = Lead("port").mandate();
  lease_.Extend(sim_.Now() + 1s);
  sim_.RunFor(5s);
  host_.roll = PosixError(EIO);
  EXPECT_OK(sim_.RunUntilDone(mandate.Confirm(10s)));
  EXPECT_FALSE(sim_.RunUntilDone(mandate.Confirm(3s)).ok());
  host_.roll = FromText<Roll>("generation: 4 stamp: 44");
  EXPECT_THAT(sim_.RunUntilDone(mandate.Confirm(10s)), FailsWith(ESTALE));
}

class Kennel final : public testing::FakeEquipment {
 public:
  StatusOr<std::unique_ptr<Watchdog>> StartWatchdog(const std::string&,
                                                    Duration) override {
    return std::make_unique<Dog>(events);
  }
  std::string events;

 private:
  struct Dog final : Watchdog {
    explicit Dog(std::string& log) : events(log += "start ") {}
    Duration timeout() const override { return 10s; }
    Status Feed() override {
      events += "feed ";
      return OkStatus();
    }
    void Disarm() override { events += "stop "; }
    std::string& events;
  };
};

TEST(WatchdogFeederTest,
     FeedsOnlyAfterAPromptHeartbeatAndStopsOnlyOnceItHasSaidSo) {
  testing::SimRuntime sim;
  Kennel kennel;
  auto registry =
      FromText<disk::Registry>("fencing { chain { kind: 'watchdog' } }");
  WatchdogFeeder feeder(sim, kennel, registry, "a");
  EXPECT_EQ(feeder.NextPromise(/*may_write=*/false), 0s);
  const Duration promise = feeder.NextPromise(/*may_write=*/true);
  EXPECT_EQ(promise, 3s + 20s);
  feeder.OnHeartbeat(sim.Now() - 4s, promise);
  EXPECT_EQ(kennel.events, "start ");
  feeder.OnHeartbeat(sim.Now() - 2s, promise);
  registry.clear_fencing();
  EXPECT_EQ(feeder.NextPromise(/*may_write=*/true), 0s);
  EXPECT_EQ(kennel.events, "start feed ");
  feeder.OnHeartbeat(sim.Now(), 0s);
  EXPECT_EQ(kennel.events, "start feed stop ");
}

}  // namespace
}  // namespace covey::fence
