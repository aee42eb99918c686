#include "io/base/heritage.h"

#include <fcntl.h>
#include <cstring>
#include <mutex>
#include "io/base/error.h"

namespace diskport {
namespace {

struct Registry {
  std::mutex mutex;
  std::list<const Bequest*> bequests;
  Estate inheritance;
};

// This is never destroyed, because a thread may still close a file while the process exits.
Registry& heritage() {
  static Registry& registry = *new Registry;
  return registry;
}

}  // namespace

Heirloom Heirloom::of(int descriptor, std::string text) {
  UniqueFd copy(descriptor >= 0 ? fcntl(descriptor, F_DUPFD_CLOEXEC, 0) : -1);
  if (!copy && descriptor >= 0) fail_system(errno, "cannot copy a descriptor");
  return {std::move(copy), std::move(text)};
}

Bequest::Bequest(std::string name, int fd, std::string text)
    : name_(std::move(name)), fd_(fd), text_(std::move(text)) {
  const std::lock_guard lock(heritage().mutex);
  entry_ = heritage().bequests.insert(heritage().bequests.end(), this);
}

Bequest::~Bequest() {
  const std::lock_guard lock(heritage().mutex);
  heritage().bequests.erase(entry_);
  explicit_bzero(text_.data(), text_.size());
}

Estate Bequest::gather() {
  const std::lock_guard lock(heritage().mutex);
  Estate estate;
  for (const Bequest* each : heritage().bequests)
    estate.emplace(each->name_, Heirloom::of(each->fd_, each->text_));
  return estate;
}

Estate exchange_inheritance(Estate estate) {
  const std::lock_guard lock(heritage().mutex);
  return std::exchange(heritage().inheritance, std::move(estate));
}

std::optional<Heirloom> inherited(const std::string& name) {
  const std::lock_guard lock(heritage().mutex);
  const auto found = heritage().inheritance.find(name);
  if (found == heritage().inheritance.end()) return std::nullopt;
  return found->second.copy();
}

std::vector<Heirloom> all_inherited(const std::string& name) {
  const std::lock_guard lock(heritage().mutex);
  std::vector<Heirloom> all;
  for (auto [each, end] = heritage().inheritance.equal_range(name); each != end; ++each)
    all.push_back(each->second.copy());
  return all;
}

}  // namespace diskport
