// The commands, once their arguments are parsed. Each returns its exit code.
#pragma once

#include <string>
#include <vector>

#include "base/status.h"

namespace covey::cli {

struct Arguments {
  std::string target;  // A disk, a mount point or a file.
  std::string directory;
  std::string node;
  std::string options;
  std::string name = "covey";
  std::string filesystem;
  std::string reserve = "5%";
  std::string cluster;
  std::string layout;
  std::string stripe_unit = "256k";
  std::string clone_name;
  std::string old_disk;
  std::string snapshot;
  std::string region = "64k";
  std::vector<std::string> disks;
  std::vector<std::string> other_disks;  // Where else to look.
  std::string key;
  std::string value;
  std::string nodes;  // With commas between them.
  std::string mechanism;
  std::string step;
  std::string listen;
  std::string state;
  std::string config;
  std::string archive;
  std::string patience = "60s";
  std::string archive_after;
  std::string release_above;
  std::string release_until;
  std::vector<std::string> paths;
  std::vector<std::string> secret_files;
  std::vector<std::string> devices;
  std::vector<std::string> mechanisms;
  std::vector<std::string> settings;
  bool external = false;
  bool dry_run = false;
  bool rollback = false;
  bool commit = false;
  bool writable = false;
  bool all = false;
  bool replace = false;
  bool scsi2 = false;
  bool check = false;
  bool show = false;
  bool open = false;
  bool force = false;
  bool repair = false;
  bool json = false;
  bool watch = false;
};

int Mkfs(const Arguments& arguments);
// With the exit codes of fsck(8).
constexpr int kFsckMended = 1;
int Fsck(const Arguments& arguments);

// A mount that is there already is no failure to mount(8), which cannot tell.
int Mount(const Arguments& arguments, bool may_exist);
int Serve(const Arguments& arguments);
int StopNodes(const Arguments& arguments);

int ShowStatus(const Arguments& arguments);
int ShowEvents(const Arguments& arguments);
int Doctor(const Arguments& arguments);
int ShowTokens(const Arguments& arguments);
int Relocate(const Arguments& arguments);

int GetConfig(const Arguments& arguments);
int SetConfig(const Arguments& arguments);

int ListNodes(const Arguments& arguments);
int WithdrawNode(const Arguments& arguments);
int RemoveNode(const Arguments& arguments);

int ShowQuorum(const Arguments& arguments);
int AddToQuorum(const Arguments& arguments);
int RemoveFromQuorum(const Arguments& arguments);
int AnalyzeQuorum(const Arguments& arguments);

int ShowFencing(const Arguments& arguments);
int TestFencing(const Arguments& arguments);
int AddFencing(const Arguments& arguments);
int RemoveFencing(const Arguments& arguments);
int OrderFencing(const Arguments& arguments);
int FenceNode(const Arguments& arguments);
int FenceSelf(const Arguments& arguments);
int LiftFence(const Arguments& arguments);
int ConfirmDown(const Arguments& arguments);

int RunArbiter(const Arguments& arguments);
int RunGate(const Arguments& arguments);

int ListDisks(const Arguments& arguments);
int ListKeys(const Arguments& arguments);
int AddDisks(const Arguments& arguments);
int Resignature(const Arguments& arguments);

int ShowVolumes(const Arguments& arguments);
int Grow(const Arguments& arguments);
int AttachLeg(const Arguments& arguments);
int DetachLeg(const Arguments& arguments);
// Replaces it, or with no new disk removes it.
int RetireDisk(const Arguments& arguments);
int Scrub(const Arguments& arguments);

int CreateSnapshot(const Arguments& arguments);
int DeleteSnapshot(const Arguments& arguments);
int RestoreSnapshot(const Arguments& arguments);
int ListSnapshots(const Arguments& arguments);

int EnableHsm(const Arguments& arguments);
// Sets it, or with no option shows it.
int HsmPolicy(const Arguments& arguments);
int ArchiveFiles(const Arguments& arguments);
int ReleaseFiles(const Arguments& arguments);
int RecallFiles(const Arguments& arguments);
int ShowFileStates(const Arguments& arguments);
// Covey's own HSM, as a node starts it.
int ManageFiles(const Arguments& arguments);

int Adopt(const Arguments& arguments);

}  // namespace covey::cli
