// g++ 12 gives each temporary of a statement that awaits a place in the coroutine's frame, and
// constructs or destroys some of them wrongly. This prints the line of each statement that the
// compiler gets wrong. Once no supported compiler gets any wrong, coroutines.py can go.
#include <coroutine>
#include <iostream>
#include <set>
#include <source_location>

namespace {

std::multiset<const void*> owners;
int mistakes = 0;

struct Owner {
  Owner() { owners.insert(this); }
  Owner(const Owner& /*other*/) : Owner() {}
  ~Owner() { mistakes += owners.erase(this) == 1 ? 0 : 1; }
};

struct Aggregate {
  Owner owner;
};

struct Task : std::suspend_never {
  struct promise_type {
    Task get_return_object() { return {}; }
    std::suspend_never initial_suspend() { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() {}
  };

  Owner await_resume() { return {}; }
};

Task take(const Owner& /*owner*/) { return {}; }
Task take_aggregate(const Aggregate& /*aggregate*/) { return {}; }
Task take_default(const Aggregate& /*aggregate*/ = {}) { return {}; }
Task must_not_run() {
  ++mistakes;
  return {};
}

void judge(std::source_location next = std::source_location::current()) {
  if (mistakes != 0) std::cout << next.line() - 1 << '\n';
  mistakes = 0;
}

Task run(bool yes) {
  const Owner owner;
  co_await take_aggregate({.owner = owner});
  judge();
  co_await take_default();
  judge();
  co_await take(yes ? Owner() : owner);
  judge();
  co_await (yes ? take(owner) : must_not_run());
  judge();
  take(yes ? co_await take(owner) : Owner());
  judge();

  // These are right.
  const Aggregate named{.owner = owner};
  co_await take_aggregate(named);
  judge();
  if (co_await take(Owner()); !yes) co_await must_not_run();
  judge();
}

}  // namespace

int main() { run(true); }
