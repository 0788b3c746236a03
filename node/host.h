// The machine that this process runs on.
#pragma once

#include <string>
#include <vector>

#include "proto/disk.pb.h"

namespace covey::node {

std::string HostName();

// A slot record with only this host's identity, boot and process in it.
disk::SlotRecord ThisProcess();
bool IsSameHost(const disk::SlotRecord& a, const disk::SlotRecord& b);

// The addresses at which other hosts may reach this one, and last of all
// loopback.
std::vector<std::string> HostAddresses();

}  // namespace covey::node
