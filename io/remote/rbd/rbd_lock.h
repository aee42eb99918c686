// RBD's exclusive lock. Its holder keeps a watch on the image, which Ceph drops when the holder has
// been silent for osd_client_watch_timeout, by default 30 seconds. These calls block.
#pragma once

#include <atomic>

#include "io/remote/rbd/rbd_image.h"

namespace diskport {

// How long a holder gets to answer, and how long a writer waits for Ceph to give up on one.
inline constexpr std::chrono::seconds kMaxAnswerTime{3};
inline constexpr std::chrono::seconds kMaxTakeoverTime{120};

// Fails with FileInUse if the lock has a holder that Ceph has not given up on.
void require_no_live_writer(const RbdImage& image);
bool has_live_writer(const RbdImage& image);
// Whether the lock had a holder, live or not, when the image was opened.
bool was_locked(const RbdImage& image);

// Takes the lock, and keeps it until the image is closed. If its holder answers, this fails with
// FileInUse. If not, it waits until Ceph has given up on the holder, which is then fenced.
void lock_for_writing(const RbdImage& image, const std::atomic<bool>& cancel);

}  // namespace diskport
