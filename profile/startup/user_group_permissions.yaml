# The queue server's users may queue whole plans. Stubs work only inside `guarded`.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_", guarded, modulate, measure_ios, correct_ios]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*"]
