#include "io/remote/rbd/rbd_lock.h"

#include <algorithm>
#include <array>
#include <span>
#include <thread>
#include <vector>

#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/location.h"

namespace diskport {
namespace {

constexpr std::chrono::milliseconds kTakeoverInterval{500};

struct LockHolder {
  enum State : uint8_t { kNone, kGone, kSilent, kAlive };

  State state = kNone;
  std::string client{};  // such as "client.4711"
  std::string address{};
};

std::string client_name(uint64_t id) { return fmt::format("client.{}", id); }

// Returns the holder as the image's header records it, which says nothing yet of its state.
LockHolder recorded_holder(const RbdImage& image) {
  struct Text {
    std::array<char, 4096> bytes{};
    size_t size = bytes.size();
  } tag, clients, cookies, addresses;
  int is_exclusive = 0;
  const ssize_t count = librbd().rbd_list_lockers(
      image.handle(), &is_exclusive, tag.bytes.data(), &tag.size, clients.bytes.data(),
      &clients.size, cookies.bytes.data(), &cookies.size, addresses.bytes.data(), &addresses.size);
  image.check(count, "examine its lock");
  if (count == 0) return {};
  // librbd marks the locks that it manages by their cookie. Any other one is an admin's.
  if (!std::string_view(cookies.bytes.data()).starts_with("auto ")) {
    fail_as<FileInUse>(
        "{}: in use: it has a lock from `rbd lock add`; `rbd lock ls {}` shows whose",
        image.name().text(), shell_word(image.name().image_spec()));
  }
  return {LockHolder::kGone, clients.bytes.data(), addresses.bytes.data()};
}

bool is_watching(const RbdImage& image, const std::string& client) {
  std::vector<rbd_image_watcher_t> watchers;
  size_t count = 1;
  int result = -ERANGE;
  while (result == -ERANGE) {
    watchers.resize(count);
    result = librbd().rbd_watchers_list(image.handle(), watchers.data(), &count);
  }
  image.check(result, "list its watchers");
  const bool is_listed =
      std::ranges::any_of(std::span(watchers).first(count),
                          [&](const auto& each) { return client_name(each.id) == client; });
  librbd().rbd_watchers_list_cleanup(watchers.data(), count);
  return is_listed;
}

// Asking for the lock would show that too, but QEMU and the kernel hand it over when asked, and
// their guest could then no longer write. An empty notification only makes a client read the
// image's header again.
bool answers(const RbdImage& image, const std::string& client) {
  char* reply = nullptr;
  size_t size = 0;
  const int result =
      librbd().rados_notify2(image.pool().handle(), image.header_name().c_str(), nullptr, 0,
                             std::chrono::milliseconds(kMaxAnswerTime).count(), &reply, &size);
  notify_ack_t* acks = nullptr;
  notify_timeout_t* timeouts = nullptr;
  size_t ack_count = 0;
  size_t timeout_count = 0;
  if (size != 0)
    librbd().rados_decode_notify_response(reply, size, &acks, &ack_count, &timeouts,
                                          &timeout_count);
  const bool has_answered = std::ranges::any_of(std::span(acks, ack_count), [&](const auto& ack) {
    return client_name(ack.notifier_id) == client;
  });
  librbd().rados_free_notify_response(acks, ack_count, timeouts);
  librbd().rados_buffer_free(reply);
  if (result != -ETIMEDOUT) image.check(result, "reach the holder of its lock");
  return has_answered;
}

// An open image knows of the locks that there were when it was opened, so it is opened anew.
LockHolder find_holder(const RbdImage& opened) {
  LockHolder holder = recorded_holder(opened.reopened());
  if (holder.state == LockHolder::kNone) return holder;
  if (is_watching(opened, holder.client)) {
    holder.state = answers(opened, holder.client) ? LockHolder::kAlive : LockHolder::kSilent;
  } else if (recorded_holder(opened.reopened()).client != holder.client) {
    // It has closed the image in the meantime, and must not be fenced for that.
    holder.state = LockHolder::kSilent;
  }
  return holder;
}

// librbd fences a holder too, but only for an hour, and a suspended machine may be gone for longer.
// Its setting for that time makes Ceph 16 refuse the command, and an entry cannot be prolonged.
void fence_for_long(const RbdImage& image, const std::string& address) {
  constexpr std::chrono::seconds kFencingTime = std::chrono::days(30);
  const std::string command = fmt::format(
      R"({{"prefix": "osd blocklist", "blocklistop": "add", "addr": "{}", "expire": {}.0}})",
      address, kFencingTime.count());
  const char* words = command.c_str();
  const int result = librbd().rados_mon_command(image.pool().cluster(), &words, 1, nullptr, 0,
                                                nullptr, nullptr, nullptr, nullptr);
  if (result < 0) {
    log::warning(
        "{}: the client {} can be fenced only for Ceph's default time ({}); make sure that it ends",
        image.name().text(), address, errno_text(-result));
  }
}

[[noreturn]] void refuse_second_writer(const RbdImage& image, const LockHolder& holder) {
  fail_as<FileInUse>("{}: in use: the client {}{}holds its exclusive lock; stop that one first",
                     image.name().text(), holder.address, holder.address.empty() ? "" : " ");
}

}  // namespace

bool has_live_writer(const RbdImage& image) {
  return find_holder(image).state == LockHolder::kAlive;
}

bool was_locked(const RbdImage& image) { return recorded_holder(image).state != LockHolder::kNone; }

void require_no_live_writer(const RbdImage& image) {
  const LockHolder holder = find_holder(image);
  // A holder that is silent may go on writing at any moment, without a change to the header.
  if (holder.state != LockHolder::kAlive && holder.state != LockHolder::kSilent) return;
  fail_as<FileInUse>(
      "{}: in use: the client {} is writing to it; use a snapshot of it, or {} to accept an "
      "inconsistent view",
      image.name().text(), holder.address, Remedy::kForceShare);
}

void lock_for_writing(const RbdImage& image, const std::atomic<bool>& cancel) {
  const std::string name = image.name().text();
  if (!image.has_feature(RBD_FEATURE_EXCLUSIVE_LOCK)) {
    fail(ENOLCK,
         "{}: nothing would keep a second writer out; run `rbd feature enable {} exclusive-lock`, "
         "or {}",
         name, shell_word(image.name().image_spec()), Remedy::kNoLock);
  }
  const auto deadline = std::chrono::steady_clock::now() + kMaxTakeoverTime;
  LockHolder holder = find_holder(image);
  if (holder.state == LockHolder::kSilent) {
    log::info(
        "{}: the client {} holds its lock but does not answer; waiting for Ceph to give up on it",
        name, holder.address);
  }
  while (holder.state == LockHolder::kSilent && std::chrono::steady_clock::now() < deadline) {
    if (cancel) fail(ECANCELED, "{}: cancelled", name);
    std::this_thread::sleep_for(kTakeoverInterval);
    holder = find_holder(image);
  }
  if (holder.state == LockHolder::kSilent || holder.state == LockHolder::kAlive)
    refuse_second_writer(image, holder);
  if (holder.state == LockHolder::kGone) fence_for_long(image, holder.address);
  // librbd puts a holder that has no watch on the blocklist before it breaks the lock. A lock that
  // is taken by this call is not handed over to those who ask for it.
  const int result = librbd().rbd_lock_acquire(image.handle(), RBD_LOCK_MODE_EXCLUSIVE);
  if (result == -EROFS || result == -EBUSY) refuse_second_writer(image, find_holder(image));
  image.check(result, "take its exclusive lock");
  if (holder.state == LockHolder::kGone)
    log::info("{}: took its lock over from the client {}", name, holder.address);
}

}  // namespace diskport
