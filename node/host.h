// The machine that this process runs on.
#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "proto/disk.pb.h"

namespace covey::node {

std::string HostName();

// A slot record with only this host's identity, boot and process in it.
disk::SlotRecord ThisProcess();
enum class ProcessState : uint8_t { kUnknown, kRunning, kPaused, kEnded };
// Both require that `record` was written during this boot of this host. A
// process in another PID namespace is unknown, and cannot be killed.
ProcessState StateOf(const disk::SlotRecord& record);
Status KillProcess(const disk::SlotRecord& record);

// The disks that the kernel has, other than loop devices, and then their
// partitions.
std::vector<std::string> BlockDevices();

// The addresses at which other hosts may reach this one, and last of all
// loopback.
std::vector<std::string> HostAddresses();

}  // namespace covey::node
