#include "cms/races.h"

#include "base/deadline.h"
#include "base/log.h"

namespace covey::cms {

using proto::Race;

Task<Races::Result> Races::Run(View view, Slots group, int enough) {
  const Quorum quorum = Quorum::Of(view);
  // The result of an earlier try at the same race is as good, however late.
  const bool again = attempt_ && attempt_->generation == view.generation() &&
                     attempt_->group == group;
  const auto attempt = attempt_ = std::make_shared<Attempt>(
      Attempt{again ? attempt_->id : runtime_.random.Next(),
              view.generation(),
              group,
              {}});
  for (uint32_t device = 0; device < quorum.devices().size(); device++) {
    Race order;
    order.set_generation(view.generation());
    order.set_attempt(attempt->id);
    order.set_device(device);
    std::vector<Member> runners;
    for (const uint32_t slot : quorum.devices()[device].attached) {
      if (group.contains(slot)) {
        runners.push_back(*FindMemberIn(view, slot));
      } else {
        order.add_losers(slot);
      }
    }
    if (runners.empty() || quorum.devices()[device].votes == 0) continue;
    scope_.Spawn(Supervise(attempt, order, std::move(runners),
                           TimeoutOf(view.registry())));
  }

  while (true) {
    Result result;
    bool running = false;
    for (const auto& [device, track] : attempt->tracks) {
      if (track.result == Race::WON) {
        result.votes += quorum.devices()[device].votes;
      }
      result.lost = result.lost || track.result == Race::LOST;
      running = running || track.result == Race::RUN;
    }
    if (result.votes >= enough || !running) {
      // A runner that set out later could take the keys of nodes that have
      // joined again by then.
      for (auto& [device, track] : attempt->tracks) {
        if (track.result == Race::RUN) track.result = Race::FAILED;
      }
      co_return result;
    }
    co_await progress_.Wait();
  }
}

void Races::OnMessage(const Member& from, const Race& race) {
  if (race.result() == Race::RUN) {
    scope_.Spawn(Obey(from, race));
  } else {
    Record(race);
  }
}

Task<> Races::Supervise(std::shared_ptr<Attempt> attempt, Race order,
                        std::vector<Member> runners, Duration timeout) {
  Track& track = attempt->tracks[order.device()];
  proto::MemberMessage message;
  *message.mutable_race() = order;
  for (size_t turn = 1; turn <= runners.size(); turn++) {
    if (track.result != Race::RUN || attempt != attempt_) co_return;
    if (const Member& runner = runners[turn - 1]; runner.id() == self_.id()) {
      scope_.Spawn(Obey(self_, order));
    } else {
      world_.Send(runner, message);
    }
    // An earlier runner's result still counts, so a slow disk is won in the
    // end.
    const Instant deadline =
        runtime_.clock.Now() + (turn < runners.size() ? timeout / 3 : timeout);
    while (track.result == Race::RUN && track.failures < turn &&
           runtime_.clock.Now() < deadline) {
      co_await WaitAtMost(runtime_.executor, progress_,
                          deadline - runtime_.clock.Now());
    }
  }
  if (track.result == Race::RUN) track.result = Race::FAILED;
  progress_.NotifyAll();
}

Task<> Races::Obey(Member from, Race order) {
  const StatusOr<bool> won = co_await world_.Race(
      order.device(), {order.losers().begin(), order.losers().end()});
  if (won.ok()) {
    LogInfo("%s the race for quorum device %d", *won ? "won" : "lost",
            order.device() + 1);
    order.set_result(*won ? Race::WON : Race::LOST);
  } else {
    LogWarning("cannot race for quorum device %d: %s", order.device() + 1,
               won.status().message());
    order.set_result(Race::FAILED);
  }
  if (from.id() == self_.id()) {
    Record(order);
    co_return;
  }
  proto::MemberMessage message;
  *message.mutable_race() = std::move(order);
  world_.Send(from, message);
}

void Races::Record(const Race& race) {
  if (!attempt_ || attempt_->id != race.attempt()) return;
  const auto it = attempt_->tracks.find(race.device());
  if (it == attempt_->tracks.end() || it->second.result != Race::RUN) return;
  if (race.result() == Race::FAILED) {
    it->second.failures++;
  } else {
    it->second.result = race.result();
  }
  progress_.NotifyAll();
}

}  // namespace covey::cms
