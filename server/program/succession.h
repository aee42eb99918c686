// How an upgrade replaces a server's program with exec(), so that its process stays the same. The
// new program gets the same command line, and an estate. See io/base/heritage.h.
#pragma once

#include <atomic>
#include <span>
#include "io/base/heritage.h"

namespace diskport {

enum class StartKind : uint8_t {
  kFresh,
  kRehearsal,  // It only shows that it can take over, and changes nothing.
  kTakeover,
  kFallback,  // This is the old program again, because the new one has failed to take over.
};

// Notes how to start this program again, and receives any inheritance.
// REQUIRES: no other thread has been started.
void note_start(std::span<const char* const> words);
StartKind kind_of_start();
inline bool is_inheriting() { return kind_of_start() != StartKind::kFresh; }

// A rehearsal that succeeds prints this last.
inline constexpr std::string_view kRehearsalPassed = "ready to take over";

// Runs the installed program as a child, with the texts of the estate and none of its descriptors.
// Fails with the child's message unless that succeeds. Blocks.
void rehearse(const Estate& estate, const std::atomic<bool>& is_cancelled);

// Keeps the signals that stop or reload a server for the next program.
void defer_signals();
// Replaces this program with the installed one. The result of the upgrade will go to `report`.
// REQUIRES: this is the main thread.
[[noreturn]] void hand_over(Estate estate, UniqueFd report);
// Reports the result, drops the inheritance, and lets deferred signals in.
void complete_takeover();
// If this is a takeover, it hands everything back to the old program. Otherwise it returns.
void fall_back(const std::string& cause);
// `failure` is empty after a success.
void report_upgrade(const UniqueFd& report, const std::string& failure);

}  // namespace diskport
