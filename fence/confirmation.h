// Making sure that a node is not running, before others act in its name.
#pragma once

#include "fence/mechanism.h"

namespace covey::fence {

// Records an administrator's word in the slots of the nodes called `name`.
// Refuses if one of them is seen to be running, which may take `timeout`.
// With `remove`, they lose their votes too.
Task<Status> ConfirmDown(Runtime runtime, Host& host, std::string name,
                         Duration timeout, bool remove = false);

// EBUSY if a node of that name may be writing from another host than `host`.
// Devices go by name, so they would let that one in too.
Status CheckNoNamesake(const std::vector<SlotRecord>& records,
                       const std::string& name, const std::string& host);

}  // namespace covey::fence
