#pragma once

#include <filesystem>
#include <random>

#include "io/async/offload.h"
#include "io/base/error.h"

namespace diskport::test {

// Returns pseudo-random bytes. The same seed always gives the same sequence.
inline ByteVector noise(size_t size, uint64_t seed = 0) {
  std::mt19937_64 random(seed);
  ByteVector bytes(size);
  for (uint8_t& byte : bytes) byte = static_cast<uint8_t>(random());
  return bytes;
}

// A runtime, and an event loop on the calling thread.
struct TestRuntime {
  explicit TestRuntime(Aio aio = Aio::kThreads, uint64_t cache_size = kDefaultCacheSize,
                       size_t compute_threads = core_count())
      : runtime(aio, cache_size, compute_threads), scheduler(runtime) {}

  template <typename T>
  T run(Task<T> task) {
    return scheduler.run(std::move(task));
  }

  // Runs the task, and returns the errno value with which it fails, or 0.
  template <typename T>
  int error_of(Task<T> task) {
    try {
      run(std::move(task));
    } catch (const Error& error) {
      return error.code();
    }
    return 0;
  }

  Runtime runtime;
  Scheduler scheduler;
};

// Runs make_task(number) on each of `count` threads, each with its own loop, and waits for them.
template <typename MakeTask>
void on_threads(Runtime& runtime, size_t count, MakeTask make_task) {
  std::vector<std::jthread> threads;
  threads.reserve(count);
  for (size_t number = 0; number < count; ++number) {
    threads.emplace_back([&, number] { Scheduler(runtime).run(make_task(number)); });
  }
}

// A new directory, which the destructor removes with all that is in it.
class TemporaryDirectory {
 public:
  TemporaryDirectory() {
    std::string name = std::filesystem::temp_directory_path() / "diskport-test-XXXXXX";
    if (mkdtemp(name.data()) == nullptr) fail_system(errno, "cannot create {}", name);
    path_ = name;
  }
  TemporaryDirectory(const TemporaryDirectory&) = delete;
  TemporaryDirectory& operator=(const TemporaryDirectory&) = delete;
  ~TemporaryDirectory() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  std::filesystem::path operator/(std::string_view name) const { return path_ / name; }

 private:
  std::filesystem::path path_;
};

}  // namespace diskport::test
