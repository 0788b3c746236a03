#include "tests/disk/san_fixture.h"

#include <sys/mount.h>

#include "base/log.h"
#include "tests/support/namespaces.h"

namespace covey::testing {
namespace {

constexpr uint16_t kTapPort = 3270;

class Surroundings final : public PrivateNamespaces {
 public:
  void SetUp() override {
    PrivateNamespaces::SetUp();
    // Lock files then go away with the namespace.
    ASSERT_EQ(mount("run", "/run", "tmpfs", 0, nullptr), 0);
    for (const char* name : {"COVEY_RUN_DIR", "LIBISCSI_CHAP_USERNAME",
                             "LIBISCSI_CHAP_PASSWORD"}) {
      unsetenv(name);
    }
  }
};

const auto* const kSurroundings =
    ::testing::AddGlobalTestEnvironment(new Surroundings);

}  // namespace

void SanTest::Serve(IscsiTarget::Options options) {
  if (options.images.empty()) options.images = {image_.path()};
  target_.emplace(std::move(options));
}

std::string SanTest::Tapped() {
  if (!tap_) tap_.emplace(kTapPort, IscsiTarget::Options().port);
  return absl::StrCat("iscsi://127.0.0.1:", kTapPort, "/", IscsiTarget::kName,
                      "/1");
}

std::unique_ptr<disk::Disk> SanTest::Open(const std::string& node,
                                          const std::string& url) {
  auto disk = disk::OpenDisk(loop_, url.empty() ? target_->url() : url,
                             {.initiator = Initiator(node)});
  if (!disk.ok()) LogError("%s", MessageOf(disk.status()));
  COVEY_CHECK(disk.ok());
  return *std::move(disk);
}

std::unique_ptr<disk::Disk> SanTest::Join(const std::string& node, uint64_t key,
                                          const std::string& url) {
  std::unique_ptr<disk::Disk> disk = Open(node, url);
  disk::Reservations& reservations = *disk->reservations();
  EXPECT_OK(Do(reservations.Register(key)));
  if (!Do(reservations.Read()).value().holder) {
    EXPECT_OK(Do(reservations.Reserve(key)));
  }
  return disk;
}

bool SanTest::Eventually(const std::function<bool()>& condition,
                         Duration limit) {
  for (const Instant end = loop_.Now() + limit; !condition();
       Do(Sleep(loop_, 2ms))) {
    if (loop_.Now() > end) return false;
  }
  return true;
}

Future<Status> SanTest::Put(disk::Disk& disk, char letter) {
  return disk.Write(0, {Buffer::CopyOf(std::string(kBlockBytes, letter))});
}

char SanTest::Get(disk::Disk& disk) {
  const Buffer block = Buffer::Zeroed(kBlockBytes);
  EXPECT_OK(Do(disk.Read(0, block)));
  return block.data()[0];
}

std::vector<uint64_t> SanTest::Keys(disk::Disk& disk) {
  return Do(disk.reservations()->Read()).value().keys;
}

}  // namespace covey::testing
