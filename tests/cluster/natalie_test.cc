// NATALIE, driven by curl, in front of nfs-ganesha and libnfs clients.

#include <arpa/inet.h>
#include <nfsc/libnfs.h>
#include <sched.h>
#include <sys/mount.h>

#include "absl/strings/str_format.h"
#include "tests/cluster/harness/fenced_cluster.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr char kSecret[] = "the secret of this server";
constexpr char kBoth[] = "192.0.2.1=rw:192.0.2.2=rw";

// Appends blocks to a file over NFS, until it is destroyed or one is refused.
class NfsWriter {
 public:
  NfsWriter(const Network& network, const std::string& host, const Path& folder)
      : thread_(
            [=, this, way = network.On(host, {})](const std::stop_token& stop) {
              const UniqueFd space(
                  open(way[1].substr(way[1].find('/')).c_str(), O_RDONLY));
              if (setns(space.get(), CLONE_NEWNET) == 0)
                Write(folder, "/" + host, stop);
              failed_ = !stop.stop_requested();
            }) {}

  int64_t blocks() const { return blocks_; }
  bool failed() const { return failed_; }
  void AwaitProgress() const {
    const int64_t goal = blocks_ + 20;
    Await("more writes", [&] { return failed_ || blocks_ >= goal; });
    ASSERT_FALSE(failed_);
  }

 private:
  void Write(const Path& folder, const std::string& name,
             const std::stop_token& stop) {
    const std::unique_ptr<nfs_context, void (*)(nfs_context*)> nfs(
        nfs_init_context(), nfs_destroy_context);
    nfsfh* file = nullptr;
    if (nfs_mount(nfs.get(), Network::kBridgeAddress, folder.c_str()) != 0 ||
        nfs_create(nfs.get(), name.c_str(), O_WRONLY | O_SYNC, 0666, &file) !=
            0) {
      std::cout << name << ": " << nfs_get_error(nfs.get()) << "\n";
      return;
    }
    for (; !stop.stop_requested(); blocks_++) {
      const uint64_t offset = blocks_ * kBlockBytes;
      const Buffer block = Pattern(1, offset, kBlockBytes);
      if (nfs_pwrite(nfs.get(), file, offset, kBlockBytes, block.data()) < 0)
        break;
    }
    nfs_close(nfs.get(), file);
  }

  std::atomic<int64_t> blocks_ = 0;
  std::atomic<bool> failed_ = false;
  std::jthread thread_;
};

class NatalieTest : public SanClusterTest {
 protected:
  void SetUp() override {
    network_.AddHost("a");
    network_.AddHost("b");
    create_directory(folder_);
    MUST(chmod(folder_.c_str(), 0777));
    create_directory(Scratch("nfs"));
    MustExecuteApart({"openssl", "req", "-x509", "-newkey", "ed25519", "-nodes",
                      "-subj", "/CN=test", "-addext",
                      "subjectAltName=IP:127.0.0.1", "-keyout", "key.pem",
                      "-out", "certificate.pem"});
  }

  ProcessHandle StartGate(const std::string& restart,
                          const std::string& more = "") {
    WriteFile(Scratch("gate.toml"),
              absl::StrFormat(R"(listen = "127.0.0.1:7411"
        state = "%1$s/state"
        [natalie]
        http = "127.0.0.1:8080"
        https = "127.0.0.1:8443"
        certificate = "%1$s/certificate.pem"
        key = "%1$s/key.pem"
        secret = "%2$s"
        exports_file = "%1$s/nfs/exports.conf"
        restart = ["%3$s", "%1$s/nfs"]
        [[natalie.export]]
        directory = "%4$s"
        id = 1
        access = "%5$s:192.0.2.3=ro"
        %6$s)",
                              Scratch("").parent_path().string(), kSecret,
                              restart, folder_.string(), kBoth, more));
    return StartListening({"covey", "gate", "--config", Scratch("gate.toml")},
                          8443);
  }
  static std::string StartNfs() {
    MUST(mount("none", "/run", "tmpfs", 0, nullptr));
    create_directory(Path("/run/rpcbind"));
    StartListening({"rpcbind", "-f"}, 111);
    return SourcePath("tests/lab/nfs-server.sh");
  }

  static std::string Curl(const Argv& fields,
                          Argv argv = {"http://127.0.0.1:8080/"}) {
    argv.insert(argv.begin(), {"curl", "--disable", "--silent", "--noproxy",
                               "*", "--cacert", "certificate.pem"});
    for (const std::string& field : fields)
      argv.insert(argv.end(), {"--data-urlencode", field});
    return ExecuteApart(argv).out;
  }
  std::string Change(const std::string& access,
                     const Argv& how = {"http://127.0.0.1:8080/"}) {
    return Curl(
        {secret_, "sa=Change", "dir1=" + folder_.string(), "acc1=" + access},
        how);
  }
  std::string Current() const { return Curl({secret_, "sa=Get Current"}); }
  auto Shows(const std::string& access) const {
    return AllOf(
        HasSubstr("<H2>Success"),
        HasSubstr("<TD>" + folder_.string() + "</TD><TD>" + access + "</TD>"));
  }

  const std::string secret_ = std::string("secret=") + kSecret;
  const Path folder_ = Scratch("shared files");
};

TEST_F(NatalieTest, NoWriteOfADeniedClientLandsAfterTheReplyAndAnotherGoesOn) {
  const std::string restart = StartNfs();
  const ProcessHandle first = StartGate(restart);
  const NfsWriter other(network_, "b", folder_);
  other
      .AwaitProgress();  // libnfs rides out a restart only once it has mounted.
  for (const std::string access :
       {"192.0.2.1=ro:192.0.2.2=rw", "192.0.2.2=rw"}) {
    EXPECT_THAT(Change(kBoth), Shows(kBoth));
    remove(folder_ / "a");
    const NfsWriter victim(network_, "a", folder_);
    victim.AwaitProgress();
    other.AwaitProgress();
    EXPECT_THAT(Change(access, {"https://127.0.0.1:8443/"}), Shows(access));
    const std::string at_reply = ReadFile(folder_ / "a");
    Await("the victim to be refused", [&] { return victim.failed(); });
    other.AwaitProgress();
    EXPECT_TRUE(ReadFile(folder_ / "a") == at_reply);
    EXPECT_GE(at_reply.size(), victim.blocks() * kBlockBytes);
  }

  first.KillAndWait();
  const ProcessHandle second = StartGate(restart);
  EXPECT_THAT(Current(), Shows("192.0.2.2=rw"));
  const NfsWriter again(network_, "a", folder_);
  Await("the victim to be refused", [&] { return again.failed(); });
  EXPECT_EQ(again.blocks(), 0);
  other.AwaitProgress();
  const uint64_t written = other.blocks() * kBlockBytes;
  EXPECT_TRUE(
      ReadFile(folder_ / "b").starts_with(Pattern(1, 0, written).view()));
}

TEST_F(NatalieTest, ABadRequestChangesNothingAndItsNamesStayText) {
  const ProcessHandle gate = StartGate("true");
  const std::string file = ReadFile(Scratch("nfs/exports.conf"));
  const std::string dir = "dir1=" + folder_.string();
  const std::pair<Argv, const char*> cases[] = {
      {{"secret=wrong", "sa=Change", dir, "acc1="}, "secret is wrong"},
      {{"sa=Get Current"}, "secret is wrong"},
      {{secret_, "sa=Delete"}, "sa must be"},
      {{secret_, "sa=Change"}, "needs dir1"},
      {{secret_, "sa=Change", dir, "acc1=", "dir3=/", "acc3="}, "needs dir2"},
      {{secret_, "sa=Change", dir, "acc1=192.0.2.3=rw"}, "not exported to"},
      {{secret_, "sa=Change", dir, "acc1=192.0.2.9=ro"}, "not exported to"},
      {{secret_, "sa=Change", dir, "acc1=*; }\n=rw"}, "not written as"},
      {{secret_, "sa=Change", dir, "acc1=", "dir2=<H2>Success", "acc2="},
       "&lt;H2&gt;Success"}};
  for (const auto& [fields, why] : cases) {
    EXPECT_THAT(Curl(fields), AllOf(HasSubstr("<H2>ERROR"), HasSubstr(why),
                                    Not(HasSubstr("<H2>Success"))));
  }
  EXPECT_THAT(
      Curl({secret_, "sa=Change", dir, "acc1=" + std::string(100'000, 'x')}),
      Not(HasSubstr("<H2>Success")));
  EXPECT_EQ(ReadFile(Scratch("nfs/exports.conf")), file);
  EXPECT_THAT(Change("192.0.2.3=ro", {"--get", "http://127.0.0.1:8080/any"}),
              Shows("192.0.2.3=ro"));
}

TEST_F(NatalieTest, ARequestThatNeverEndsIsCutOffAndHoldsNobodyUp) {
  const ProcessHandle gate = StartGate("true");
  const UniqueFd slow(MUST(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)));
  const sockaddr_in place = {
      AF_INET, htons(8080), {htonl(INADDR_LOOPBACK)}, {}};
  MUST(connect(slow.get(), reinterpret_cast<const sockaddr*>(&place),
               sizeof place));
  EXPECT_THAT(Current(), HasSubstr("<H2>Success"));
  Await("it to be cut off",
        [&] { return send(slow.get(), "G", 1, MSG_NOSIGNAL) < 0; });
}

TEST_F(NatalieTest, AServerThatDoesNotRestartIsAnErrorUntilItHas) {
  WriteFile(Scratch("restart"), "#!/bin/sh\n! test -e \"$1/broken\"\n");
  MUST(chmod(Scratch("restart").c_str(), 0755));
  const ProcessHandle gate = StartGate(Scratch("restart"));
  WriteFile(Scratch("nfs/broken"), "");
  for (int attempt = 0; attempt < 2; attempt++) {
    EXPECT_THAT(Change("192.0.2.2=rw"), HasSubstr("<H2>ERROR"));
  }
  EXPECT_THAT(Current(), HasSubstr("<H2>ERROR"));
  remove(Scratch("nfs/broken"));
  EXPECT_THAT(Change("192.0.2.2=rw"), Shows("192.0.2.2=rw"));
}

TEST_F(NatalieTest, GritsGivesAnExportItsBootPostureAndThenItsOrders) {
  const ProcessHandle gate =
      StartGate("true", absl::StrFormat(R"(
      [[cluster]]
      name = "test"
      cookie = "the cookie of the test cluster"
      boot = "read-only"
      node = [{name = "a", address = "192.0.2.1"}, {name = "b", address = "192.0.2.2"}]
      nfs = [{directory = "%s"}])",
                                        folder_.string()));
  Await("the posture", [&] {
    return ::testing::Value(Current(),
                            Shows("192.0.2.1=ro:192.0.2.2=ro:192.0.2.3=ro"));
  });
  MustExecuteApart(
      {"covey", "gate", "--config", Scratch("gate.toml"), "--allow", "b"});
  EXPECT_THAT(Current(), Shows("192.0.2.1=ro:192.0.2.2=rw:192.0.2.3=ro"));
  EXPECT_THAT(ReadFile(Scratch("nfs/exports.conf")),
              HasSubstr("Clients = 192.0.2.1; Access_Type = RO;"));
  EXPECT_THAT(Change(kBoth), HasSubstr("is a cluster&#39;s node"));
}

}  // namespace
}  // namespace covey::testing
