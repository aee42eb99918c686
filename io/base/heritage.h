// What a process keeps when an upgrade replaces its program. The old program bequeaths descriptors
// and texts under names. The new one starts as usual, and wherever it would make such a thing, it
// first looks for an inherited one. Thread-safe.
#pragma once

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>
#include "io/base/unique_fd.h"

namespace diskport {

struct Heirloom {
  // Takes a copy of the descriptor, unless that is -1.
  static Heirloom of(int descriptor, std::string text);
  Heirloom copy() const { return of(fd.get(), text); }

  UniqueFd fd{};       // It may be empty.
  std::string text{};  // It may be a key.
};

using Estate = std::multimap<std::string, Heirloom>;

// For as long as this exists, an upgrade passes the descriptor and the text on under the name.
class Bequest {
 public:
  // REQUIRES: `fd` is -1, or stays open.
  Bequest(std::string name, int fd, std::string text = "");
  Bequest(const Bequest&) = delete;
  Bequest& operator=(const Bequest&) = delete;
  ~Bequest();

  // Returns copies of all that is bequeathed now.
  static Estate gather();

 private:
  const std::string name_;
  const int fd_;
  std::string text_;
  std::list<const Bequest*>::iterator entry_;
};

// Returns a pointer to the same object, which also keeps a bequest.
template <typename T>
std::shared_ptr<T> with_bequest(std::shared_ptr<T> object, std::string name, int fd,
                                std::string text) {
  struct Holder {
    std::shared_ptr<T> object;
    std::optional<Bequest> bequest;
  };
  const auto holder = std::make_shared<Holder>();
  holder->object = std::move(object);
  holder->bequest.emplace(std::move(name), fd, std::move(text));
  return {holder, holder->object.get()};
}

// Replaces the inheritance, and returns the one before.
Estate exchange_inheritance(Estate estate);
// These return copies, so that all can still be handed back if the upgrade fails.
std::optional<Heirloom> inherited(const std::string& name);
std::vector<Heirloom> all_inherited(const std::string& name);

}  // namespace diskport
