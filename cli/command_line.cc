#include "cli/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <cerrno>
#include <filesystem>
#include <iostream>

#include "absl/strings/str_join.h"
#include "base/log.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "disk/iscsi_url.h"
#include "disk/label.h"

namespace covey::cli {
namespace {

constexpr char kOptionsHelp[] = R"(Options for -o, separated by commas:
  node=NAME               this node's name (default: the host's)
  listen=ADDRESS[:PORT]   where other nodes reach it
  client_only             never be the metadata server
  degraded                start although a leg of a mirror is missing
  disk=DISK               where to look for another disk of the cluster
  initiator=IQN           the name to log in to iSCSI targets with
  version=TAG:LOWEST:HIGHEST   declare a version tag, to rehearse an upgrade
  metrics=ADDRESS:PORT    serve Prometheus metrics and a status page there
  fs=NAME                 the filesystem
  snapshot=NAME           one of its snapshots
  cache=SIZE              the daemon's memory for this mount (default: 256M)
  ro, noatime, nosuid, nodev, noexec, sync, _netdev, ...   as for mount(8))";

// mount(8) and fsck(8) give their helpers other codes.
constexpr int kMountUsage = 1;
constexpr int kMountFailure = 32;
constexpr int kFsckUsage = 16;

class CommandLine {
 public:
  explicit CommandLine(std::string program) : program_(std::move(program)) {
    app_.name(program_);
    app_.set_version_flag(
        "--version", absl::StrFormat("covey %s (disk format %d)", COVEY_VERSION,
                                     disk::kFormatVersion));
    if (program_ == "coveyd") {
      DefineServe(app_);
    } else if (program_ == "mkfs.covey") {
      DefineMkfs(app_);
    } else if (program_ == "mount.covey") {
      DefineMountHelper(app_);
    } else if (program_ == "fsck.covey") {
      DefineFsckHelper(app_);
    } else {
      DefineAll();
    }
  }

  int Run(std::vector<std::string> words) {
    try {
      app_.parse(std::vector(words.rbegin(), words.rend()));
    } catch (const CLI::Success& help) {
      return app_.exit(help);
    } catch (const CLI::Error& error) {
      const std::vector<std::string> unknown = app_.remaining(true);
      const std::string what =
          unknown.empty()
              ? error.what()
              : "'" + disk::WithoutSecret(unknown[0]) + "' is not expected";
      return Fail(PosixError(EINVAL, what + "; see " + program_ + " --help"),
                  usage_code_);
    }
    arguments_.options = absl::StrJoin(options_, ",");
    const int code = command_();
    return code == kSuccess ? ExitCodeOf(FlushOutput()) : code;
  }

 private:
  void DefineAll() {
    app_.description("A filesystem that several hosts mount from one disk.");
    app_.require_subcommand(1);
    DefineMkfs(*app_.add_subcommand("mkfs"));
    DefineMount(*app_.add_subcommand("mount"));
    DefineServe(*app_.add_subcommand("serve"));
    DefineStop(*app_.add_subcommand("stop"));
    DefineStatus(*app_.add_subcommand("status"));
    AddJson(Add(app_, "events",
                "Show who joined and left, why, and how long recovery took",
                ShowEvents));
    DefineDoctor(*app_.add_subcommand("doctor"));
    DefineTokens(*app_.add_subcommand("tokens"));
    DefineFsck(*app_.add_subcommand("fsck"));
    CLI::App& relocate =
        Add(app_, "relocate", "Move a filesystem's metadata server to a node",
            Relocate);
    AddNode(relocate)->required();
    AddFilesystem(relocate);
    DefineConfig(AddGroup("config", "Read and change a cluster's settings"));
    DefineNode(AddGroup("node", "List nodes, and take them out"));
    DefineQuorum(AddGroup("quorum", "Choose which nodes go on after a split"));
    DefineFence(AddGroup("fence", "Deal with failed nodes"));
    DefineArbiter(*app_.add_subcommand("arbiter"));
    DefineGate(*app_.add_subcommand("gate"));
    DefineDisk(AddGroup("disk", "Look at a cluster's disks, and change them"));
    DefineVolume(
        AddGroup("volume", "Look at volumes, and change their mirrors"));
    CLI::App& grow = Add(app_, "grow", "Enlarge a filesystem", Grow);
    AddDisks(grow, "With none, it takes what its own disks have grown by");
    AddLayout(grow);
    AddFilesystem(grow);
    DefineSnapshot(AddGroup(
        "snapshot", "Keep a filesystem as it is now, and go back to that"));
    DefineHsm(AddGroup("hsm", "Move files' data to a cheaper tier, and back"));
    DefineAdopt(*app_.add_subcommand("adopt"));
  }

  void DefineDoctor(CLI::App& app) {
    Define(app, "Check that this host is fit to mount a disk", "DISK",
           [this] { return Doctor(arguments_); });
    AddOptions(app);
    AddJson(app);
  }

  void DefineHsm(CLI::App& group) {
    CLI::App& enable = Add(
        group, "enable",
        "Give a filesystem an archive, or say where that has moved", EnableHsm);
    enable.add_option(
        "--archive", arguments_.archive,
        "A directory that every possible server has at that path");
    enable.add_flag("--external", arguments_.external,
                    "Leave the events to another program");
    enable.add_flag("--force", arguments_.force,
                    "Although a possible server does not reach it");
    CLI::App& policy =
        Add(group, "policy",
            "Show or set what is archived and released unasked", HsmPolicy);
    policy.add_option("--archive-after", arguments_.archive_after,
                      "How long a file is left unchanged first, or never");
    policy.add_option(
        "--release-above", arguments_.release_above,
        "How full the filesystem may get, as 80% or 2T, or never");
    policy.add_option("--release-until", arguments_.release_until,
                      "How full it is left (default: a tenth less)");
    AddJson(policy);
    for (CLI::App* app : {&enable, &policy}) AddFilesystem(*app);
    AddForFiles(group, "archive", "Copy files to the archive", ArchiveFiles);
    AddForFiles(group, "release",
                "Free files' blocks, archiving them first if need be",
                ReleaseFiles);
    AddForFiles(group, "recall", "Bring released files back", RecallFiles);
    AddJson(AddForFiles(group, "state",
                        "Show whether files are online, dual or offline",
                        ShowFileStates));
    CLI::App& manage = *group.add_subcommand("manage")->group("");  // Hidden.
    Define(manage, "Answer a filesystem's events; its server runs this",
           "SOCKET", [this] { return ManageFiles(arguments_); });
  }

  void DefineAdopt(CLI::App& app) {
    Define(app,
           "Turn an XFS or ext4 filesystem into a Covey filesystem, in place",
           "DISK", [this] { return Adopt(arguments_); });
    CLI::Option* name = app.add_option("--name", arguments_.name,
                                       "Of the filesystem and its cluster")
                            ->capture_default_str();
    CLI::Option* dry_run =
        app.add_flag("--dry-run", arguments_.dry_run,
                     "Only say whether it will work, and what it needs");
    CLI::Option* rollback = app.add_flag("--rollback", arguments_.rollback,
                                         "Give the original back, as it was")
                                ->excludes(name, dry_run);
    app.add_flag("--commit", arguments_.commit,
                 "Give the original up, and free its space")
        ->excludes(name, dry_run, rollback);
    app.add_flag("--force", arguments_.force,
                 "For --rollback: destroy what has changed since");
    AddJson(app);
  }

  void DefineSnapshot(CLI::App& group) {
    CLI::App& create =
        Add(group, "create", "Take a snapshot, while programs go on",
            CreateSnapshot);
    create.add_flag("--writable", arguments_.writable,
                    "Let its mounts change it");
    create
        .add_option("--region", arguments_.region,
                    "How much is copied at a time")
        ->capture_default_str();
    CLI::App& remove =
        Add(group, "delete", "Delete a snapshot", DeleteSnapshot);
    remove.add_flag("--all", arguments_.all,
                    "Every one, even if their repository is lost");
    CLI::App& restore =
        Add(group, "restore", "Take an unmounted filesystem back to a snapshot",
            RestoreSnapshot);
    CLI::App& list =
        Add(group, "list", "List the snapshots, and the space that they take",
            ListSnapshots);
    for (CLI::App* app : {&create, &remove, &restore}) {
      app->add_option("NAME", arguments_.snapshot)->required(app != &remove);
    }
    remove.add_flag("--force", arguments_.force, "Needed with --all");
    restore.add_flag("--force", arguments_.force,
                     "Destroy what has changed since");
    for (CLI::App* app : {&create, &list}) AddJson(*app);
    for (CLI::App* app : {&create, &remove, &restore, &list})
      AddFilesystem(*app);
  }

  void DefineDisk(CLI::App& group) {
    AddJson(Add(group, "list", "List the disks, as each node sees them",
                ListDisks));
    AddJson(Add(group, "keys", "List the keys that nodes have on each disk",
                ListKeys));
    CLI::App& add =
        Add(group, "add",
            "Add blank disks as free space, or a clone as a filesystem",
            cli::AddDisks);
    AddDisks(add, "For a clone, every disk of it")->required();
    add.add_option("--name", arguments_.clone_name,
                   "For the clone's filesystem");
    AddFilesystem(add);
    CLI::App& replace = Add(group, "replace",
                            "Copy a disk to another, and drop it", RetireDisk);
    replace.add_option("OLD", arguments_.old_disk, "Its path or its UUID")
        ->required();
    replace.add_option("NEW", arguments_.disks)->required()->expected(1);
    replace.add_flag("--force", arguments_.force, "Destroy what NEW holds");
    Add(group, "remove", "Move a disk's data to the others, and drop it",
        RetireDisk)
        .add_option("DISK", arguments_.old_disk, "Its path or its UUID")
        ->required();
    CLI::App& resignature = *group.add_subcommand(
        "resignature",
        "Give idle disks new identifiers; a clone becomes a cluster");
    resignature
        .add_option("DISK", arguments_.disks, "For a clone, every disk of it")
        ->required();
    resignature.add_flag("--force", arguments_.force,
                         "It is a copy, though its original is not in reach");
    Runs(resignature, Resignature);
  }

  void DefineVolume(CLI::App& group) {
    CLI::App& show = Add(
        group, "show", "Show the layouts, and how mirrors stand", ShowVolumes);
    AddJson(show);
    CLI::App& scrub =
        Add(group, "scrub", "Compare the legs of the mirrors", Scrub);
    scrub.add_flag("--repair", arguments_.repair,
                   "Copy the first leg over what differs");
    AddJson(scrub);
    CLI::App& attach = Add(group, "attach", "Add a mirror leg", AttachLeg);
    AddDisks(attach, "The disks of the leg")->required();
    AddLayout(attach);
    CLI::App& detach = Add(group, "detach", "Drop a mirror leg", DetachLeg);
    detach.add_option("DISK", arguments_.disks, "Any disk of it")
        ->required()
        ->expected(1);
    for (CLI::App* app : {&show, &scrub, &attach, &detach}) AddFilesystem(*app);
  }

  void DefineConfig(CLI::App& group) {
    constexpr char kKeys[] = "heartbeat_timeout, servers or revive_rate";
    CLI::App& get = Add(group, "get", "Show one setting, or all", GetConfig);
    get.add_option("KEY", arguments_.key, kKeys);
    AddFilesystem(get);
    AddJson(get);
    CLI::App& set = Add(group, "set", "Change a setting", SetConfig);
    set.add_option("KEY", arguments_.key, kKeys)->required();
    set.add_option("VALUE", arguments_.value,
                   "As 5s, as a,b ('' for any node), or as 100M")
        ->required();
    AddFilesystem(set);
  }

  void DefineNode(CLI::App& group) {
    CLI::App& list = Add(group, "list", "List the nodes", ListNodes);
    AddNode(list);
    AddJson(list);
    AddNode(Add(group, "withdraw",
                "Make a node hand over its work, unmount and leave",
                WithdrawNode))
        ->description("By default, that of the mount point");
    AddNode(Add(group, "remove",
                "Forget a node that is gone for good, and its vote",
                RemoveNode))
        ->required();
  }

  void DefineQuorum(CLI::App& group) {
    AddJson(Add(group, "show", "Show the votes", ShowQuorum));
    CLI::App& add = Add(group, "add", "Add a quorum device", AddToQuorum);
    add.add_option("DEVICE", arguments_.devices,
                   "A disk, arbiter://HOST:PORT, gate://HOST:PORT or "
                   "script:///PATH, or an odd number that are won by majority")
        ->required();
    add.add_option("--nodes", arguments_.nodes,
                   "Those attached to it, as a,b (default: all)");
    add.add_flag("--replace", arguments_.replace, "Drop the present devices");
    add.add_flag("--force", arguments_.force, "Destroy what the disks hold");
    add.add_flag("--scsi2", arguments_.scsi2,
                 "Race for the disks by RESERVE and RELEASE");
    add.add_option("--secret-file", arguments_.secret_files,
                   "An arbiter's secret or a gate's cookie; once for each")
        ->allow_extra_args(false);
    Add(group, "remove", "Drop quorum devices", RemoveFromQuorum)
        .add_option("DEVICE", arguments_.devices, "Any disk of each")
        ->required();

    CLI::App& analyze =
        Add(group, "analyze", "Show which failures a cluster survives",
            AnalyzeQuorum);
    CLI::Option* target = analyze.get_option("TARGET")->required(false);
    CLI::Option* nodes =
        analyze
            .add_option("--nodes", arguments_.nodes,
                        "The nodes of an imagined cluster, as 1,2,3")
            ->excludes(target);
    analyze
        .add_option("--device", arguments_.devices,
                    "One of its devices and the nodes attached, as A=1,2")
        ->allow_extra_args(false)
        ->needs(nodes);
    AddJson(analyze);
  }

  void DefineFence(CLI::App& group) {
    constexpr char kKinds[] =
        "reservation, process, gate, agent, script, watchdog, scsi2, lease or "
        "manual";
    constexpr char kSteps[] = "A mechanism, or the name of a step";
    AddJson(Add(group, "show",
                "Show the mechanisms, in the order that they are tried",
                ShowFencing));
    AddJson(Add(group, "test",
                "Check that fencing would work, and fence nobody",
                TestFencing));
    CLI::App& add = Add(group, "add", "Add a mechanism", AddFencing);
    add.add_option("MECHANISM", arguments_.mechanism, kKinds)->required();
    add.add_option("SETTING", arguments_.settings,
                   "KEY=VALUE, if it takes any");
    add.add_option("--node", arguments_.node,
                   "The one node that it is for, if it takes one");
    add.add_option("--step", arguments_.step,
                   "Those of one step must all succeed");
    add.add_option("--secret-file", arguments_.secret_files,
                   "More settings, one to a line, kept off the command line")
        ->allow_extra_args(false);
    add.add_flag("--force", arguments_.force,
                 "For scsi2, destroy what the disk holds");
    CLI::App& remove = Add(group, "remove", "Drop mechanisms", RemoveFencing);
    remove.add_option("MECHANISM", arguments_.mechanisms, kSteps)->required();
    remove.add_option("--node", arguments_.node, "Only this node's entries");
    Add(group, "order", "Choose the mechanisms to try first", OrderFencing)
        .add_option("MECHANISM", arguments_.mechanisms, kSteps)
        ->required();
    AddNode(Add(group, "node", "Evict and fence a node now", FenceNode))
        ->required();
    Add(group, "self", "Have the gates deny this mount's node", FenceSelf);
    AddNode(Add(group, "lift",
                "Say that a fenced node's daemon has ended, and let it back in",
                LiftFence))
        ->required();
    AddNode(Add(group, "confirm-down",
                "Say that a silent node's host is off, so that others go on",
                ConfirmDown))
        ->required();
  }

  void DefineArbiter(CLI::App& app) {
    app.description("Decide the races of clusters, from a third host");
    app.add_option("--listen", arguments_.listen, "ADDRESS:PORT")->required();
    app.add_option("--state", arguments_.state,
                   "A folder for its secret and its decisions")
        ->required();
    Runs(app, RunArbiter);
  }

  void DefineGate(CLI::App& app) {
    app.description("Shut failed nodes out of this host's storage");
    app.add_option("--config", arguments_.config, "A TOML file")->required();
    CLI::Option* check =
        app.add_flag("--check", arguments_.check, "Only check that file");
    CLI::Option* show = app.add_flag("--show", arguments_.show,
                                     "Ask the running gate who has access")
                            ->excludes(check);
    app.add_option("--allow", arguments_.node,
                   "Have the running gate let in a node whose daemon has ended")
        ->excludes(check, show);
    app.add_flag(
           "--open", arguments_.open,
           "Start with every node allowed, until the cluster has this gate")
        ->excludes(check, show);
    app.add_option("--cluster", arguments_.cluster, "For --show and --allow");
    AddJson(app);
    Runs(app, RunGate);
  }

  void DefineMkfs(CLI::App& app) {
    app.description("Make a filesystem, and a new cluster unless one is named");
    Runs(app, Mkfs);
    AddDisks(app, "One or more")->required();
    AddOtherDisks(app);
    AddLayout(app);
    app.add_option("--stripe-unit", arguments_.stripe_unit,
                   "What a stripe puts on each disk in turn")
        ->capture_default_str();
    app.add_option("--name", arguments_.name,
                   "Of the filesystem, and of a new cluster")
        ->capture_default_str();
    app.add_option("--cluster", arguments_.cluster,
                   "A mount point or a disk of the cluster to add it to")
        ->check([](const std::string& target) {
          return target.empty() ? "it is empty" : "";
        });
    app.add_option("--reserve", arguments_.reserve, "Space to leave unassigned")
        ->capture_default_str();
    AddJson(app);
  }

  void DefineMount(CLI::App& app) {
    Define(app, "Mount a filesystem, and start its node if need be", "DISK",
           [this] { return Mount(arguments_, /*may_exist=*/false); });
    app.add_option("DIR", arguments_.directory, "The mount point")->required();
    AddOptions(app);
  }

  void DefineMountHelper(CLI::App& app) {
    DefineMount(app);
    usage_code_ = kMountUsage;
    app.add_flag("-f", pretend_, "Do nothing");
    app.add_flag("-n,-s,-v")->description("Ignored");
    app.add_option("-t")->description("Ignored");
    app.callback([this] {
      command_ = [this] {
        const int code = pretend_ ? kSuccess : Mount(arguments_, true);
        if (code == kSuccess) return code;
        return code == kWrongUsage ? kMountUsage : kMountFailure;
      };
    });
  }

  void DefineServe(CLI::App& app) {
    Define(app, "Run a node in the foreground", "DISK",
           [this] { return Serve(arguments_); });
    AddOptions(app);
  }

  void DefineStop(CLI::App& app) {
    app.description("Make every node of this host unmount and leave");
    app.add_option(
           "--patience", arguments_.patience,
           "After this, one that is still needed or stuck leaves all the same")
        ->capture_default_str();
    Runs(app, StopNodes);
  }

  void DefineStatus(CLI::App& app) {
    Define(app, "Show the cluster of a mount point or a disk", "TARGET",
           [this] { return ShowStatus(arguments_); });
    AddOtherDisks(app);
    app.add_flag("--watch", arguments_.watch, "Again every second");
    AddFilesystem(app);
    AddJson(app);
  }

  void DefineTokens(CLI::App& app) {
    Define(app, "Show who holds and who waits for a file's tokens and locks",
           "PATH", [this] { return ShowTokens(arguments_); });
    AddJson(app);
  }

  void DefineFsck(CLI::App& app) {
    Define(app, "Check a filesystem that nobody has mounted", "DISK", [this] {
      return Fsck(arguments_) <= kFsckMended ? kSuccess : kFailure;
    });
    AddOtherDisks(app);
    app.add_flag("--repair", arguments_.repair, "Mend what it finds");
    app.add_option("--snapshot", arguments_.snapshot,
                   "Check that snapshot of it");
    AddFilesystem(app);
    AddJson(app);
  }

  // At boot other hosts may have the disk mounted, and a crash needs no repair.
  void DefineFsckHelper(CLI::App& app) {
    DefineFsck(app);
    usage_code_ = kFsckUsage;
    app.add_flag("-y", arguments_.repair, "The same as --repair");
    app.add_flag("-a,-p", pretend_, "Do nothing, unless -f is given");
    app.add_flag("-f", arguments_.force, "Check in any case");
    app.add_flag("-n")
        ->description("Change nothing, as is the default")
        ->excludes("-y")
        ->excludes("--repair");
    app.callback([this] {
      command_ = [this] {
        return pretend_ && !arguments_.force ? kSuccess : Fsck(arguments_);
      };
    });
  }

  CLI::App& AddGroup(const char* name, const char* description) {
    return *app_.add_subcommand(name, description)->require_subcommand(1);
  }
  // A command on a mount point or a disk.
  CLI::App& Add(CLI::App& parent, const char* name, const char* description,
                int (*command)(const Arguments&)) {
    CLI::App& app = *parent.add_subcommand(name);
    Define(app, description, "TARGET",
           [this, command] { return command(arguments_); });
    AddOtherDisks(app);
    return app;
  }
  CLI::App& AddForFiles(CLI::App& parent, const char* name,
                        const char* description,
                        int (*command)(const Arguments&)) {
    CLI::App& app = *parent.add_subcommand(name, description);
    app.add_option("PATH", arguments_.paths,
                   "Files, or directories with all that is under them")
        ->required();
    Runs(app, command);
    return app;
  }

  void Runs(CLI::App& app, int (*command)(const Arguments&)) {
    app.callback([this, command] {
      command_ = [this, command] { return command(arguments_); };
    });
  }
  CLI::Option* AddNode(CLI::App& app) {
    return app.add_option("NODE", arguments_.node);
  }
  void Define(CLI::App& app, const char* description, const char* target,
              std::function<int()> command) {
    app.description(description);
    app.add_option(target, arguments_.target)->required();
    app.callback([this, command = std::move(command)] { command_ = command; });
  }
  void AddOptions(CLI::App& app) {
    app.add_option("-o", options_, "See below")->allow_extra_args(false);
    app.footer(kOptionsHelp);
  }
  CLI::Option* AddDisks(CLI::App& app, const char* description) {
    app.add_flag("--force", arguments_.force, "Destroy what the disks hold");
    return app.add_option("DISK", arguments_.disks, description);
  }
  void AddLayout(CLI::App& app) {
    app.add_option("--layout", arguments_.layout,
                   "Of the disks by their numbers, as mirror(1,stripe(2,3))");
  }
  void AddOtherDisks(CLI::App& app) {
    app.add_option("--disk", arguments_.other_disks,
                   "Where to look for another disk of the cluster")
        ->allow_extra_args(false);
  }
  void AddFilesystem(CLI::App& app) {
    app.add_option("--fs", arguments_.filesystem, "The filesystem");
  }
  void AddJson(CLI::App& app) {
    app.add_flag("--json", arguments_.json, "Print JSON");
  }

  const std::string program_;
  CLI::App app_;
  Arguments arguments_;
  std::vector<std::string> options_;
  bool pretend_ = false;
  int usage_code_ = kWrongUsage;
  std::function<int()> command_;
};

}  // namespace

int Run(std::vector<std::string> words) {
  SetLogLevel(LogLevel::kOff);  // A command says what matters itself.
  if (words.empty()) return kWrongUsage;
  CommandLine command_line(std::filesystem::path(words[0]).filename());
  words.erase(words.begin());
  return command_line.Run(std::move(words));
}

}  // namespace covey::cli
