// Reading, writing and logging in.
#include "disk/iscsi_url.h"
#include "tests/disk/san_fixture.h"
#include "tests/support/output_of.h"

namespace covey::testing {
namespace {

using disk::LockMode;
using disk::OpenDisk;
using ::testing::AllOf;
using ::testing::MatchesRegex;
using ::testing::Not;

class IscsiTest : public SanTest {
 protected:
  Buffer Noise(size_t size) {
    Buffer bytes = Buffer::Uninitialized(size);
    for (size_t at = 0; at < size; at += 8) {
      const uint64_t word = loop_.Next();
      memcpy(bytes.data() + at, &word, 8);
    }
    return bytes;
  }
};

TEST_F(IscsiTest, HugeWriteOfManyPartsReadsBackWithEitherSectorSize) {
  for (const uint32_t sector : {512, 4096}) {
    Serve({.sector_bytes = sector});
    const auto disk = Open("a");
    ASSERT_EQ(disk->sector_bytes(), sector);
    ASSERT_EQ(disk->size_bytes(), kDiskBytes);
    const Buffer data = Noise(20 * kMiB);
    std::vector<Buffer> parts;
    size_t at = 0;
    for (; parts.size() < 2500; at += sector) {
      parts.push_back(data.Slice(at, sector));
    }
    parts.push_back(data.Slice(at, data.size() - at));
    const uint64_t offset = kDiskBytes - data.size();
    ASSERT_OK(Do(disk->Write(offset, parts)));
    ASSERT_OK(Do(disk->Flush()));

    const Buffer back = Buffer::Zeroed(data.size());
    ASSERT_OK(Do(disk->Read(offset, back)));
    EXPECT_TRUE(back.view() == data.view());
    EXPECT_TRUE(image_.Peek(offset, data.size()) == data.view());
    EXPECT_THAT(Do(disk->Read(kDiskBytes, back)), FailsSaying("past the end"));
  }
}

TEST_F(IscsiTest, DestructionFinishesThousandsOfRequests) {
  Serve();
  auto disk = Open("a");
  const Buffer data = Noise(2000 * kBlockBytes);
  std::vector<Future<Status>> requests;
  for (uint64_t at = 0; at < data.size(); at += kBlockBytes) {
    requests.push_back(disk->Write(at, {data.Slice(at, kBlockBytes)}));
    requests.push_back(disk->Read(at, Buffer::Zeroed(kBlockBytes)));
  }
  requests.push_back(disk->Flush());
  requests.push_back(disk->Flush());
  disk.reset();
  EXPECT_TRUE(image_.Peek(0, data.size()) == data.view());
  EXPECT_OK(Do(AwaitAll(std::move(requests))));
}

TEST_F(IscsiTest, ChapSecretComesFromTheUrlOrTheEnvironmentAndIsNeverShown) {
  Serve({.chap_user = "covey", .chap_secret = "hush@/%hush-hush"});
  const std::string bare = disk::WithoutSecret(target_->url());
  EXPECT_EQ(Open("a")->info().path,
            "iscsi://127.0.0.1:3260/iqn.2026-01.test:san/1");
  EXPECT_THAT(OpenDisk(loop_, "iscsi://covey%hush-wrong@" + bare.substr(8)),
              AllOf(FailsWith(EACCES), FailsSaying("check the CHAP"),
                    Not(FailsSaying("hush"))));
  EXPECT_THAT(OpenDisk(loop_, bare), FailsSaying("check the CHAP"));

  setenv("LIBISCSI_CHAP_USERNAME", "covey", 1);
  setenv("LIBISCSI_CHAP_PASSWORD", "hush@/%hush-hush", 1);
  EXPECT_OK(OpenDisk(loop_, bare));
  unsetenv("LIBISCSI_CHAP_USERNAME");
  unsetenv("LIBISCSI_CHAP_PASSWORD");
}

TEST_F(IscsiTest, EachMistakeIsNamed) {
  Serve();
  EXPECT_THAT(OpenDisk(loop_, "iscsi://127.0.0.1/iqn.2026-01.test:other/1"),
              FailsSaying("a target that does not exist"));
  EXPECT_THAT(OpenDisk(loop_, target_->url(7)),
              FailsSaying("a LUN that the target does not have"));
  EXPECT_THAT(OpenDisk(loop_, target_->url(0)), FailsSaying("not a disk"));
  EXPECT_THAT(OpenDisk(loop_, target_->url(), {.initiator = "a b"}),
              FailsSaying("as initiator 'a b'"));
  target_->Stop();
  EXPECT_THAT(OpenDisk(loop_, target_->url()),
              AllOf(FailsWith(ECONNREFUSED), FailsSaying("cannot be reached")));
}

TEST_F(IscsiTest, LunsHaveTheirOwnIdentitiesAndLocks) {
  const ScratchImage second(kMiB);
  Serve({.images = {image_.path(), second.path()}});
  auto a = Open("a");
  const auto by_other_url = Open("b", Tapped());
  const auto other_lun = Open("a", target_->url(2));
  EXPECT_THAT(a->info().device_id, MatchesRegex("wwid:naa\\.6[0-9a-f]{31}"));
  EXPECT_NE(a->info().device_id, other_lun->info().device_id);
  EXPECT_TRUE(a->info().is_loopback_url);
  EXPECT_FALSE(a->info().locks_cover_all_paths);

  ASSERT_OK(a->TryLock({5, 6}, LockMode::kExclusive));
  EXPECT_THAT(by_other_url->TryLock({5, 6}, LockMode::kShared),
              FailsWith(EBUSY));
  EXPECT_TRUE(by_other_url->IsLocked({5, 6}).value());
  EXPECT_FALSE(other_lun->IsLocked({5, 6}).value());
  a.reset();
  EXPECT_FALSE(by_other_url->IsLocked({5, 6}).value());
}

TEST_F(IscsiTest, ReadOnlyDiskProbesAndChangesNothing) {
  OutputOf({"mkfs.ext4", "-q", "-O", "^has_journal", image_.path()});
  Serve();
  ASSERT_OK_AND_ASSIGN(const auto disk,
                       OpenDisk(loop_, target_->url(), {.read_only = true}));
  EXPECT_THAT(Do(Put(*disk, 'a')), FailsSaying("read-only"));
  EXPECT_THAT(disk->TryLock({0, 1}, LockMode::kExclusive),
              FailsSaying("read-only"));
  EXPECT_THAT(Do(disk->reservations()->Register(kKeyA)), FailsWith(EROFS));
  EXPECT_EQ(disk->Probe({0, kDiskBytes}).value().signature, "ext4");
  EXPECT_EQ(disk->Probe({kMiB, 9 * kMiB}).value().signature, "");
}

TEST_F(IscsiTest, CommandIsSentAgainWhileTheTargetIsBusyFullOrAborts) {
  Serve();
  const auto disk = Open("a", Tapped());
  tap_->Replace({0x08, 0x28, 0x40});
  EXPECT_OK(Do(Put(*disk, 'a')));
  EXPECT_EQ(tap_->replacements_left(), 0);
}

TEST_F(IscsiTest, CommandThatAnotherNodesResetEndedSilentlyIsSentAgain) {
  Serve();
  const auto a = Open("a", Tapped());
  tap_->Replace({Wiretap::kSwallow});
  Future<Status> write = Put(*a, 'a');
  ASSERT_TRUE(Eventually([&] { return tap_->replacements_left() == 0; }));
  ASSERT_OK(Do(Open("b")->reservations()->Drain()));
  EXPECT_OK(Do(std::move(write)));
}

TEST_F(IscsiTest, RefusedFlushDoesNotSpoilTheDisk) {
  Serve();
  const auto a = Join("a", kKeyA);
  const auto b = Open("b");
  EXPECT_THAT(Do(b->Flush()), FailsWith(disk::kReservationConflict));
  ASSERT_OK(Do(b->reservations()->Register(kKeyB)));
  EXPECT_OK(Do(Put(*b, 'b')));
  EXPECT_OK(Do(b->Flush()));
}

TEST_F(IscsiTest, KeptRequestsWaitForRenewalAndWritesForResumption) {
  Serve();
  const auto disk = Open("a");
  disk::Login& login = *disk->login();
  int losses = 0;
  login.Keep([&] { losses++; });
  target_->Stop();
  Future<Status> write = Put(*disk, 'a');
  Future<Status> flush = disk->Flush();
  Future<Status> read = disk->Read(0, Buffer::Zeroed(kBlockBytes));
  ASSERT_TRUE(Eventually([&] { return losses == 1; }));
  EXPECT_THAT(Do(disk->reservations()->Read()), FailsWith(ENOTCONN));
  EXPECT_THAT(Do(login.Renew()), FailsWith(ECONNREFUSED));

  target_->Start();
  ASSERT_OK(Do(login.Renew()));
  EXPECT_OK(Do(std::move(read)));
  EXPECT_EQ(Get(*disk), '\0');
  EXPECT_TRUE(login.suspended());
  login.ResumeWrites();
  EXPECT_OK(Do(std::move(write)));
  EXPECT_OK(Do(std::move(flush)));
  EXPECT_EQ(Get(*disk), 'a');
  EXPECT_EQ(losses, 1);
}

TEST_F(IscsiTest, RenewalRefusesAnotherDiskAndDestructionFailsWhatWaits) {
  Serve();
  auto disk = Open("a");
  disk->login()->Keep([] {});
  const ScratchImage other(kDiskBytes);
  Serve({.images = {other.path()}});
  Future<Status> write = Put(*disk, 'a');
  ASSERT_TRUE(Eventually([&] { return disk->login()->suspended(); }));
  EXPECT_THAT(Do(disk->login()->Renew()), FailsSaying("no longer the disk"));
  disk.reset();
  EXPECT_THAT(Do(std::move(write)), FailsWith(EIO));
}

}  // namespace
}  // namespace covey::testing
