#include "base/program.h"

#include <csignal>

#include "base/event_loop.h"
#include "base/small_file.h"
#include "tests/support/matchers.h"
#include "tests/support/scratch_disk.h"

namespace covey {
namespace {

using testing::FailsSaying;
using testing::FailsWith;

StatusOr<std::string> Output(Program program) {
  EventLoop loop;
  return loop.RunUntilDone(OutputOf(loop, std::move(program)));
}

TEST(ProgramTest, WordsInputAndEnvironmentArriveAsTheyAre) {
  EXPECT_EQ(Output({.words = {"sh", "-c", R"(cat; printf %s "$0$X")", "$(a) "},
                    .input = "in\n",
                    .environment = {"X=y"}})
                .value(),
            "in\n$(a) y");
}

TEST(ProgramTest, EachWayToFailIsNamed) {
  EXPECT_THAT(Output({{"no such program"}}), FailsWith(ENOENT));
  EXPECT_THAT(Output({{"sh", "-c", "echo a >&2; echo b >&2; exit 3"}}),
              FailsSaying("sh: it exited with 3: a b"));
  EXPECT_THAT(Output({{"sh", "-c", "kill $$"}}), FailsSaying("signal 15"));
  EXPECT_THAT(Output({.words = {"yes"}, .patience = 100ms}),
              FailsWith(ETIMEDOUT));
}

TEST(ProgramTest, ItIsOverEvenIfItLeavesAChildWithItsOutput) {
  ASSERT_OK_AND_ASSIGN(const std::string child,
                       Output({{"sh", "-c", "sleep 1000 & echo $!"}}));
  EXPECT_EQ(kill(std::stoi(child), SIGKILL), 0);
}

TEST(ProgramTest, CancellingKillsItsChildrenToo) {
  const testing::ScratchImage note(0);
  EventLoop loop;
  Scope scope(loop);
  (void)Start(
      scope, OutputOf(loop, {{"sh", "-c", R"(sleep 1000 & echo $! >"$0"; wait)",
                              note.path()}}));
  while (!ReadSmallFile(note.path())->ends_with('\n')) {
    loop.RunUntilDone(Sleep(loop, 1ms));
  }
  const int child = std::stoi(*ReadSmallFile(note.path()));
  const auto is_sleeping = [&] {
    const auto facts =
        ReadSmallFile("/proc/" + std::to_string(child) + "/stat");
    return facts.ok() && facts->find(") Z") == std::string::npos;
  };
  EXPECT_TRUE(is_sleeping());
  scope.Cancel();
  for (const Instant end = loop.Now() + 30s;
       is_sleeping() && loop.Now() < end;) {
    loop.RunUntilDone(Sleep(loop, 1ms));
  }
  EXPECT_FALSE(is_sleeping());
}

}  // namespace
}  // namespace covey
