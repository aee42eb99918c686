// The entry point for libFuzzer. $DISKPORT_FUZZ names the target.
#include "io/base/log.h"
#include "tests/fuzz/targets.h"
#include "tests/support/helpers.h"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer requires this name.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace diskport;
  static const test::FuzzTarget target = test::fuzz_targets().at(secure_getenv("DISKPORT_FUZZ"));
  static test::TestRuntime runner(Aio::kThreads, 4 * kMiB, 0);
  log::set_threshold(log::Level::kError);
  runner.error_of(target({data, size}));
  return 0;
}
